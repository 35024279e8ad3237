//! A membership state that is fed with made-up blocks.

mod evidence;
mod keys;
mod latency;
mod members;
mod properties;
mod settings;
mod standing;
mod upgrades;
mod wiring;

use super::*;
use crate::chain::{
    BlockId, Body, Entry, HeaderFields, InstanceId, MockKeys, MockVerifier, Power, Request,
    SignedRequest, Signer, ValidatorIndex,
};
use crate::topology::Blueprint;

/// Nodes go by the numbers of their mock keys. A founder's is also its slot.
struct Chain {
    membership: Membership,
    block_ms: u64,
    author: ValidatorIndex,
    /// They author no blocks.
    mute: Vec<u16>,
    /// Whom each author lists as absent.
    absent: Box<dyn Fn(u16) -> Vec<u16>>,
}

fn id(node: u64) -> NodeId {
    MockKeys(node).id()
}

fn update(node: u64, power: u64) -> ValidatorUpdate {
    ValidatorUpdate { id: id(node), power: Power(power) }
}

fn entry(node: u64) -> Entry {
    Entry::new(&MockKeys(node), format!("n{node}"), String::new(), format!("n{node}:1"), Power(1))
}

impl Chain {
    fn new(validators: usize) -> Self {
        Self::of(&Blueprint::new(validators).mock_genesis())
    }

    fn of(genesis: &Genesis) -> Self {
        let (membership, absent) = (Membership::new(genesis), Box::new(|_| Vec::new()));
        Self { membership, block_ms: 1000, author: ValidatorIndex(0), mute: Vec::new(), absent }
    }

    fn view(&self) -> &View {
        self.membership.latest_view()
    }

    fn power(&self, node: u64) -> u64 {
        self.view().power_of(&id(node)).0
    }

    fn header(&mut self, operations: Vec<Operation>) -> Header {
        let height = self.membership.height().next();
        let view = self.membership.view_at(height).unwrap();
        let mut ring: Vec<_> = view.iter().map(|(index, _)| index).collect();
        ring.retain(|index| view.is_active(*index) && !self.mute.contains(&index.0));
        self.author = ring.iter().copied().find(|index| *index > self.author).unwrap_or(ring[0]);
        let instance = InstanceId { height, parent: BlockId([0; 32]) };
        let time_ms = self.membership.time_ms + self.block_ms;
        Header::new(HeaderFields {
            absent: (self.absent)(self.author.0).into_iter().map(ValidatorIndex).collect(),
            operations,
            ..HeaderFields::of(instance, self.author, time_ms, &Body::default())
        })
    }

    fn block(
        &mut self,
        operations: Vec<Operation>,
        updates: &[ValidatorUpdate],
    ) -> Vec<Misbehaviour> {
        let (header, before) = (self.header(operations), self.view().clone());
        let proven = self.membership.begin_block(&header, &MockVerifier);
        match self.membership.end_block(updates) {
            Some(view) => {
                assert_eq!((view.id, &view), (before.id + 1, self.view()));
                assert_eq!(
                    Membership::from_bytes(&self.membership.to_bytes()).unwrap(),
                    self.membership
                );
            }
            None => assert_eq!(*self.view(), before),
        }
        proven
    }

    fn idle(&mut self, blocks: u64) {
        for _ in 0..blocks {
            self.block(Vec::new(), &[]);
        }
    }

    /// How many blocks it takes.
    fn idle_until(&mut self, done: impl Fn(&Self) -> bool) -> u64 {
        (0..2000)
            .find(|_| {
                done(self) || {
                    self.idle(1);
                    false
                }
            })
            .expect("it never happened")
    }

    fn sign(&self, node: u64, request: Request) -> SignedRequest {
        request.sign(&self.membership.chain, &MockKeys(node), self.membership.height())
    }

    /// Commits a block with `signed`, and returns its receipt.
    fn carry(&mut self, signed: &SignedRequest) -> Option<Receipt> {
        self.block(vec![signed.clone().into()], &[]);
        self.membership.receipt(&signed.id())
    }

    fn ask(&mut self, node: u64, request: Request) -> Result<(), Rejection> {
        self.carry(&self.sign(node, request)).unwrap().rejection.map_or(Ok(()), Err)
    }

    fn ask_to_join(&mut self, node: u64, entry: Entry) -> Result<(), Rejection> {
        self.ask(node, Request::join(&self.membership.chain, &MockKeys(node), entry, None))
    }

    fn report(&mut self, node: u64, rtt_us: u32) {
        let measured =
            self.membership.probes(&id(node)).iter().map(|probe| (probe.peer, rtt_us)).collect();
        self.ask(node, Request::Latency(measured)).unwrap();
    }

    fn stand(&mut self, node: u64) {
        self.ask_to_join(node, entry(node)).unwrap();
        self.report(node, 1000);
    }

    /// All in one block.
    fn approve(&mut self, approvers: &[u64], updates: &[ValidatorUpdate]) {
        let sign = |node: &u64, update: &ValidatorUpdate| {
            self.sign(*node, Request::Approve(*update)).into()
        };
        let approvals =
            approvers.iter().flat_map(|node| updates.iter().map(move |update| sign(node, update)));
        self.block(approvals.collect(), &[]);
    }
}

#[test]
fn a_view_is_in_force_a_fixed_distance_after_its_block() {
    let mut chain = Chain::new(4);
    chain.block(Vec::new(), &[update(0, 2)]);
    let view_at = |height| chain.membership.view_at(Height(height)).map(|view| view.id);
    assert_eq!((view_at(24), view_at(25)), (Some(0), Some(1)));
    let firsts = |chain: &Chain| {
        chain
            .membership
            .views_from(chain.membership.height())
            .map(|(from, _)| from.0)
            .collect::<Vec<_>>()
    };
    assert_eq!(firsts(&chain), [0, 25]);
    chain.idle(24);
    assert_eq!(firsts(&chain), [25]);
}

#[test]
fn stored_state_of_another_version_or_cut_short_is_refused() {
    let mut bytes = Chain::new(4).membership.to_bytes();
    assert!((0..bytes.len()).all(|length| Membership::from_bytes(&bytes[..length]).is_err()));
    bytes[0] = stored::EXTENDED_VERSION + 1;
    assert!(Membership::from_bytes(&bytes).unwrap_err().to_string().contains("upgrade"));
}
