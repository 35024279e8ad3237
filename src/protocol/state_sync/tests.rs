//! The joiner against scripted peers. The hunt runs all of state sync together.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;

use super::message::Offer;
use super::*;
use crate::chain::{
    Bitmap, Body, Hash, Header, HeaderFields, InstanceId, MockKeys, MockVerifier, Signer,
    ValidatorIndex,
};
use crate::protocol::{Action, Control, Event, LinkId, Message, Moment, Now, Offence, Status};
use crate::topology::{Blueprint, View};

const HEIGHT: Height = Height(100);
const DATA_PIECES: u32 = 40;

/// A joiner that trusts a view of six, with links 0 and 1 to two nodes that are not in it.
struct Rig {
    joiner: Joiner,
    now: Now,
    manifest: Arc<Manifest>,
    pieces: Vec<Bytes>,
    /// Not answered yet.
    requests: Vec<(u64, u32)>,
    written: BTreeSet<u32>,
    dropped: Vec<(u64, Offence)>,
    ending: Option<Ending>,
}

fn data_pieces() -> Vec<Bytes> {
    (0..DATA_PIECES).map(|index| vec![index as u8; PIECE_BYTES].into()).collect()
}

impl Rig {
    fn new(on_disk: OnDisk) -> Self {
        let genesis = Arc::new(Blueprint::new(6).mock_genesis());
        let mut pieces = data_pieces();
        let digests: Vec<_> = pieces.iter().map(|piece| Hash::of(piece)).collect();
        let (manifest, index) =
            Manifest::new(HEIGHT, 0, (pieces.len() * PIECE_BYTES) as u64, &digests);
        pieces.push(index.into());
        let setup = JoinSetup {
            view: Arc::new(View::from_genesis(&genesis)),
            genesis,
            verifier: Arc::new(MockVerifier),
            id: MockKeys(50).id(),
            executed: Height(1),
            trust: None,
            trust_period_s: 1,
            on_disk,
            seed: 0,
        };
        let (now, manifest) = (Now { moment: Moment(0), unix_ms: 0 }, Arc::new(manifest));
        let (requests, written, dropped, ending) = Default::default();
        let joiner = Joiner::new(setup, now);
        let mut rig = Self { joiner, now, manifest, pieces, requests, written, dropped, ending };
        [0, 1].into_iter().for_each(|link| rig.link_up(link));
        rig
    }

    fn link_up(&mut self, link: u64) {
        self.handle(Event::LinkUp { link: LinkId(link), peer: MockKeys(60 + link).id() });
        let (committed, silent) = (HEIGHT, Bitmap::default());
        let status = Status { nonce: 0, committed, earliest: HEIGHT, backlog_bytes: 0, silent };
        self.receive(link, Control::Status(status));
        self.receive(link, Control::GREETING);
    }

    fn handle(&mut self, event: Event) {
        self.joiner.handle(self.now, event);
        while let Some(action) = self.joiner.next_action() {
            match action {
                JoinAction::Common(Action::Send {
                    link,
                    message:
                        Message::Control(Control::Snapshots(SnapshotMessage::Want(
                            SnapshotPart::Piece { index, .. },
                        ))),
                }) => self.requests.push((link.0, index)),
                JoinAction::Common(Action::Disconnect { link, offence }) => {
                    self.dropped.push((link.0, offence))
                }
                JoinAction::Write { index, data } => {
                    assert!(data == self.pieces[index as usize] && self.written.insert(index));
                }
                JoinAction::End(ending) => self.ending = Some(ending),
                _ => {}
            }
        }
    }

    fn receive(&mut self, link: u64, message: impl Into<Message>) {
        self.handle(Event::Received { link: LinkId(link), message: message.into() });
    }

    /// Each voucher is given as whose it claims to be, and whose keys made it.
    fn offer(&mut self, link: u64, vouchers: &[(u64, u64)]) {
        let genesis = Blueprint::new(6).mock_genesis();
        let message = self.manifest.signed_bytes(&genesis.chain_id, genesis.id());
        let sign =
            |(id, keys): &(u64, u64)| (MockKeys(*id).id(), MockKeys(*keys).sign_identity(&message));
        let (manifest, vouchers) =
            (Arc::clone(&self.manifest), vouchers.iter().map(sign).collect());
        self.receive(link, SnapshotMessage::Offer(Arc::new(Offer { manifest, vouchers })));
    }

    fn tick(&mut self) {
        self.now.moment = self.joiner.next_deadline().unwrap();
        self.handle(Event::Timeout);
    }

    /// Both peers offer the snapshot, and `answer` says what each sends for a piece. Returns the ticks.
    fn fetch(&mut self, answer: impl Fn(u64, Bytes) -> Option<Bytes>) -> u32 {
        for ticks in 1..20 {
            [0, 1].into_iter().for_each(|link| self.offer(link, &[(0, 0), (1, 1), (2, 2)]));
            self.tick();
            while let Some((link, index)) = self.requests.pop() {
                if let Some(data) = answer(link, self.pieces[index as usize].clone()) {
                    let (snapshot, hash) = (self.manifest.id(), Hash::of(&data));
                    self.receive(link, Message::Piece(Piece { snapshot, index, hash, data }));
                }
            }
            if self.ending == Some(Ending::Fetched(Arc::clone(&self.manifest))) {
                return ticks;
            }
        }
        panic!("it is still at {:?}", self.joiner.progress());
    }
}

#[test]
fn it_takes_over_a_third_of_the_trusted_power_whoever_relays_the_vouchers() {
    let mut rig = Rig::new(OnDisk::default());
    rig.offer(0, &[(0, 0), (1, 1), (1, 1), (60, 60), (61, 61)]);
    rig.tick();
    assert!(matches!(rig.joiner.progress(), Progress::FewVouchers { power, .. } if power.0 == 2));
    assert_eq!(rig.requests, []);
    rig.offer(1, &[(2, 2)]);
    rig.tick();
    assert_eq!(rig.requests, [(0, DATA_PIECES)]);
}

#[test]
fn a_forged_voucher_counts_for_nothing_and_its_sender_is_not_let_back() {
    let mut rig = Rig::new(OnDisk::default());
    rig.offer(0, &[(0, 0), (1, 1)]);
    rig.offer(1, &[(2, 61)]);
    rig.tick();
    rig.link_up(1);
    assert_eq!(rig.requests, []);
    assert_eq!(rig.dropped, [(1, Offence::BadSignature), (1, Offence::BadSnapshot)]);
}

#[test]
fn a_snapshot_older_than_the_trust_period_is_not_taken_whoever_vouched_for_it() {
    for (unix_ms, requests) in [(999, 1), (1000, 0)] {
        let mut rig = Rig::new(OnDisk::default());
        rig.now.unix_ms = unix_ms;
        rig.offer(0, &[(0, 0), (1, 1), (2, 2), (3, 3)]);
        rig.tick();
        assert_eq!(rig.requests.len(), requests, "at {unix_ms} ms");
    }
}

#[test]
fn a_bad_piece_drops_its_sender_and_is_fetched_elsewhere() {
    let mut rig = Rig::new(OnDisk::default());
    rig.fetch(|link, data| Some(if link == 1 { data.slice(1..) } else { data }));
    assert_eq!(rig.dropped, [(1, Offence::BadSnapshot)]);
    assert_eq!(rig.written.len(), rig.pieces.len());
}

#[test]
fn a_peer_that_sends_nothing_holds_the_fetch_up_for_seconds_only() {
    for mute in [0, 1] {
        let ticks = Rig::new(OnDisk::default()).fetch(|link, data| (link != mute).then_some(data));
        assert!(ticks <= 5, "{ticks}");
    }
}

#[test]
fn after_a_restart_only_the_missing_and_the_torn_pieces_are_fetched() {
    let mut pieces: Vec<_> = data_pieces()[..38].iter().map(|piece| Hash::of(piece)).collect();
    pieces[7] = Hash::of(b"torn");
    let mut rig = Rig::new(OnDisk { pieces, ..OnDisk::default() });
    rig.fetch(|_, data| Some(data));
    assert_eq!(rig.written, [7, 38, 39, DATA_PIECES].into());
}

#[test]
fn a_node_with_a_chain_goes_back_to_it_if_no_snapshot_comes() {
    let mut rig = Rig::new(OnDisk::default());
    (0..61).for_each(|_| rig.tick());
    assert_eq!(rig.ending, Some(Ending::GaveUp));
}

#[test]
fn a_view_with_settings_of_its_own_keeps_its_digest_on_the_wire() {
    let genesis = Blueprint::new(4).mock_genesis();
    let view = Arc::new(View { params: Some(genesis.params), ..View::from_genesis(&genesis) });
    let instance = InstanceId { height: HEIGHT, parent: genesis.id() };
    let fields = HeaderFields::of(instance, ValidatorIndex(0), 1, &Body::build(&[]).unwrap());
    let anchor = Anchor { header: Arc::new(Header::new(fields)), view };
    let read: Anchor = borsh::from_slice(&borsh::to_vec(&anchor).unwrap()).unwrap();
    assert_eq!(read.view.hash(), anchor.view.hash());
}
