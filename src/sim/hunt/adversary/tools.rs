//! What an adversary is, and what it has to work with. It signs with its own keys only.

use std::sync::Arc;

use fastrand::Rng;

use super::coalition::Coalition;
use crate::chain::{
    BlockId, Body, Certificate, ChainId, Hash, Header, HeaderFields, IdentitySignature, MockKeys,
    Proposal, Round, Signer, Subject, ValidatorIndex, VoteKind,
};
use crate::protocol::{Chunk, Control, Message, Votes};
use crate::sim::hunt::state::RunState;
use crate::sim::{HostId, Outbox};
use crate::topology::scramble;

pub trait Adversary {
    /// What goes out in place of `message`.
    fn tamper(&mut self, tools: &mut Tools, message: Message) -> Option<Message>;

    fn ignores(&self, _message: &Message) -> bool {
        false
    }
}

pub struct Tools<'a, 'world> {
    pub state: &'a RunState,
    pub coalition: &'a mut Coalition,
    pub from: HostId,
    /// The receiver of the message at hand.
    pub to: HostId,
    pub keys: &'a MockKeys,
    pub rng: &'a mut Rng,
    pub outbox: &'a mut Outbox<'world>,
}

/// A pseudo-random number that depends only on `block` and `salt`.
pub fn draw_for(block: BlockId, salt: u64) -> u64 {
    scramble(u64::from_le_bytes(std::array::from_fn(|at| block.0[at])), salt)
}

fn signature_on(proposal: &Proposal, keys: &MockKeys, chain: &ChainId) -> IdentitySignature {
    keys.sign_identity(&proposal.claim().signed_bytes(chain))
}

/// The proposal in `message`, if `keys` signed it.
pub fn own_proposal<'a>(
    keys: &MockKeys,
    chain: &ChainId,
    message: &'a Message,
) -> Option<&'a Arc<Proposal>> {
    let Message::Control(Control::Proposal(proposal)) = message else { return None };
    (signature_on(proposal, keys, chain) == proposal.signature).then_some(proposal)
}

impl Tools<'_, '_> {
    pub fn send(&mut self, message: impl Into<Message>) {
        self.outbox.send(self.to, message.into());
    }

    /// Whether the receiver is in a random half of the hosts, which is fixed for each block.
    pub fn is_singled_out(&self, block: BlockId) -> bool {
        draw_for(block, self.to.0 as u64).is_multiple_of(2)
    }

    pub fn index_at(&self, subject: &Subject) -> Option<ValidatorIndex> {
        self.state.index(self.from, subject.instance.height)
    }

    pub fn vote(&self, subject: Subject) -> Option<Arc<Votes>> {
        let signature = self.keys.sign_vote(&subject.signed_bytes(&self.state.genesis.chain_id));
        Some(Arc::new(Votes { subject, signatures: vec![(self.index_at(&subject)?, signature)] }))
    }

    pub fn send_vote(&mut self, subject: Subject) {
        if let Some(votes) = self.vote(subject) {
            self.send(Control::Votes(votes));
        }
    }

    /// Sends both a prevote and a precommit for `proposal`.
    pub fn vote_for(&mut self, proposal: &Proposal) {
        let (instance, block) = (proposal.header.instance(), Some(proposal.header.id()));
        for kind in [VoteKind::Prevote, VoteKind::Precommit] {
            self.send_vote(Subject { instance, round: proposal.round, kind, block });
        }
    }

    /// What `message` votes for, if it is this host's own vote.
    pub fn own_vote(&self, message: &Message) -> Option<Subject> {
        let Message::Control(Control::Votes(votes)) = message else { return None };
        let own = matches!(votes.signatures[..], [(signer, _)] if Some(signer) == self.index_at(&votes.subject));
        own.then_some(votes.subject)
    }

    pub fn own_proposal(&self, message: &Message) -> Option<Arc<Proposal>> {
        own_proposal(self.keys, &self.state.genesis.chain_id, message).cloned()
    }

    pub fn sign(
        &self,
        header: Arc<Header>,
        round: Round,
        justification: Option<Arc<Certificate>>,
    ) -> Arc<Proposal> {
        let unsigned =
            Proposal { header, round, justification, signature: IdentitySignature([0; 64]) };
        let signature = signature_on(&unsigned, self.keys, &self.state.genesis.chain_id);
        Arc::new(Proposal { signature, ..unsigned })
    }

    /// A fresh block, whatever this host is locked on.
    pub fn propose(&self, mut fields: HeaderFields, round: Round) -> Arc<Proposal> {
        fields.author = self.state.index(self.from, fields.height).unwrap_or(fields.author);
        self.sign(Arc::new(Header::new(fields)), round, None)
    }

    /// A rival of `real`, whose header promises a body that does not exist.
    pub fn propose_without_body(&self, real: &Proposal) -> Arc<Proposal> {
        let mut fields = HeaderFields::clone(&real.header);
        (fields.tx_count, fields.tx_bytes, fields.body_bytes) = (1, 100, 132);
        fields.chunk_hashes = vec![Hash(real.header.id().0)];
        self.propose(fields, real.round)
    }

    /// `header`, but with a new body.
    pub fn with_new_body(&mut self, header: &Header) -> (HeaderFields, Arc<Body>) {
        let batch = self.outbox.new_batch(1, 100);
        let body = self.outbox.body(&[batch]);
        let fields = HeaderFields {
            view: header.view,
            app_hash: header.app_hash.clone(),
            absent: header.absent.clone(),
            operations: header.operations.clone(),
            ..HeaderFields::of(header.instance(), header.author, header.time_ms, &body)
        };
        (fields, body)
    }

    pub fn send_body(&mut self, header: &Header, body: &Body) {
        for (index, hash) in (0..).zip(&header.chunk_hashes) {
            let chunk = Chunk { block: header.id(), index, hash: *hash, data: body.chunk(index) };
            self.send(Message::Chunk(chunk));
        }
    }
}
