//! The signing guard: the only holder of this node's keys, and of the record of what they signed.
//!
//! Invariants:
//! - It never signs two different votes for one step, or two proposals for one round.
//! - It signs nothing at a height whose record has been dropped, and nobody can lift that.
//! - A signature leaves the guard only after its record is durable in the vote log. Until then no
//!   other component has it, so none can pass it on too soon.
//! - Once the key has been seen on a vote that the record lacks, nothing more is signed at the
//!   heights where the other holder may have signed. The vote log keeps that across a restart.
//!   Only the operator can lift it.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::context::Chain;
use super::outbox::{Outbox, Signal};
use super::state_sync::Manifest;
use super::{Action, Notice, StorageAction};
use crate::chain::{
    Body, Certificate, Complaint, Header, Height, IdentitySignature, InstanceId, Proposal, Record,
    Request, Round, Signature, SignedComplaint, SignedRequest, Signer, Subject, Vote, VoteKind,
};

/// What a record that is not yet durable holds.
#[derive(Debug)]
enum Unsynced {
    Vote(Vote),
    /// A fresh proposal comes with its body.
    Proposal(Arc<Proposal>, Option<Arc<Body>>),
    Pause,
}

pub struct SigningGuard {
    signer: Arc<dyn Signer>,
    votes: BTreeMap<Subject, Signature>,
    proposals: BTreeMap<(InstanceId, Round), Arc<Proposal>>,
    /// The restored votes that no other component has heard of, with the prevotes of the locks.
    unrecalled: Vec<(Vote, Option<Arc<Certificate>>)>,
    /// In the order of the vote log.
    unsynced: VecDeque<Unsynced>,
    synced_records: u64,
    /// Nothing is signed at this height or below.
    paused_to: Height,
    /// Another process holds the key, so nothing at all is signed until a restart.
    stopped: bool,
    /// The operator has accepted that the key's votes up to this height are missing from the record.
    excused_to: Height,
    /// The record is complete above this height.
    forgotten_to: Height,
}

impl SigningGuard {
    /// The caller then restores every record above `forgotten_to`.
    pub fn new(signer: Arc<dyn Signer>, forgotten_to: Height) -> Self {
        Self {
            signer,
            votes: BTreeMap::new(),
            proposals: BTreeMap::new(),
            unrecalled: Vec::new(),
            unsynced: VecDeque::new(),
            synced_records: 0,
            paused_to: Height(0),
            stopped: false,
            excused_to: Height(0),
            forgotten_to,
        }
    }

    /// Takes in an entry of the vote log after a restart.
    pub fn restore(&mut self, record: &Record) {
        match record {
            Record::Vote(vote) => self.restore_vote(*vote, None),
            Record::Lock { precommit, prevotes } => {
                self.restore_vote(*precommit, Some(Arc::clone(prevotes)))
            }
            Record::Pause { until } => self.paused_to = self.paused_to.max(*until),
            Record::Proposal(proposal) => {
                let round = (proposal.header.instance(), proposal.round);
                self.proposals.insert(round, Arc::new(proposal.clone()));
            }
        }
    }

    fn restore_vote(&mut self, vote: Vote, prevotes: Option<Arc<Certificate>>) {
        self.votes.insert(vote.subject, vote.signature);
        self.unrecalled.push((vote, prevotes));
    }

    /// Hands over, once, the restored votes at the heights whose validators are known. After a reset
    /// that takes until the node has caught up.
    pub fn recall(&mut self, chain: &Chain) -> Vec<(Vote, Option<Arc<Certificate>>)> {
        let height = |vote: &Vote| vote.subject.instance.height;
        let known = self.unrecalled.extract_if(.., |(vote, _)| height(vote) <= chain.horizon());
        known.filter(|(vote, _)| height(vote) > chain.committed()).collect()
    }

    pub fn may_sign(&self, height: Height) -> bool {
        height > self.paused_to.max(self.forgotten_to) && !self.stopped
    }

    pub fn excuse_votes_to(&mut self, height: Height) {
        self.excused_to = height;
    }

    pub fn is_stopped(&self) -> bool {
        self.stopped
    }

    /// The last height of a pause that is not over.
    pub fn paused_until(&self, chain: &Chain) -> Option<Height> {
        Some(self.paused_to).filter(|until| *until > chain.committed() && !self.stopped)
    }

    /// The number of the oldest record that is not yet durable.
    pub fn awaited_record(&self) -> Option<u64> {
        (!self.unsynced.is_empty()).then_some(self.synced_records)
    }

    /// Signs `subject` if this node votes at its height, and returns whether it did. `prevotes` is
    /// the certificate for the same block and round, which a lock is stored with.
    pub fn sign_vote(
        &mut self,
        chain: &Chain,
        subject: Subject,
        prevotes: Option<Arc<Certificate>>,
        out: &mut Outbox,
    ) -> bool {
        let height = subject.instance.height;
        let Some(signer) = chain.epoch_at(height).me.filter(|_| self.may_sign(height)) else {
            return false;
        };
        let mut same_step = self.votes.range(Subject { block: None, ..subject }..);
        assert!(
            same_step.next().is_none_or(|(signed, _)| !signed.conflicts_with(&subject)),
            "refusing to sign twice: {subject:?}"
        );
        let signature = self.signer.sign_vote(&subject.signed_bytes(chain.chain_id()));
        let vote = Vote { subject, signer, signature };
        let locks = subject.kind == VoteKind::Precommit && subject.block.is_some();
        let record = match prevotes.filter(|_| locks) {
            Some(prevotes) => Record::Lock { precommit: vote, prevotes },
            None => Record::Vote(vote),
        };
        self.votes.insert(subject, signature);
        self.unsynced.push_back(Unsynced::Vote(vote));
        out.act(Action::Storage(StorageAction::Record(record)));
        #[cfg(test)]
        if crate::planted::is(crate::planted::Bug::HastyVote) {
            out.signal(Signal::VoteReleased(vote));
        }
        true
    }

    /// The caller has made sure that it may sign, and has not proposed in this round.
    pub fn sign_proposal(
        &mut self,
        chain: &Chain,
        header: Arc<Header>,
        round: Round,
        justification: Option<Arc<Certificate>>,
        body: Option<Arc<Body>>,
        out: &mut Outbox,
    ) {
        let instance = header.instance();
        assert!(
            self.may_sign(instance.height) && !self.proposals.contains_key(&(instance, round)),
            "refusing to propose twice: {instance:?}, {round:?}"
        );
        let mut proposal =
            Proposal { header, round, justification, signature: IdentitySignature([0; 64]) };
        proposal.signature =
            self.signer.sign_identity(&proposal.claim().signed_bytes(chain.chain_id()));
        out.act(Action::Storage(StorageAction::Record(Record::Proposal(proposal.clone()))));
        let proposal = Arc::new(proposal);
        self.proposals.insert((instance, round), Arc::clone(&proposal));
        self.unsynced.push_back(Unsynced::Proposal(proposal, body));
    }

    /// Requests cannot conflict with each other, so they need no record.
    pub fn sign_request(&self, chain: &Chain, request: Request) -> SignedRequest {
        request.sign(chain.chain_id(), &*self.signer, chain.membership().height())
    }

    pub fn sign_complaint(&self, chain: &Chain, complaint: Complaint) -> Arc<SignedComplaint> {
        let signature = self.signer.sign_identity(&complaint.signed_bytes(chain.chain_id()));
        Arc::new(SignedComplaint { complaint, signature })
    }

    /// A voucher needs no record, since two for one height are no offence.
    pub fn sign_voucher(&self, chain: &Chain, manifest: &Manifest) -> IdentitySignature {
        self.signer.sign_identity(&manifest.signed_bytes(chain.chain_id(), chain.genesis_id()))
    }

    /// The oldest `count` records are now durable, so their signatures are released.
    pub fn on_vote_log_synced(&mut self, count: usize, out: &mut Outbox) {
        self.synced_records += count as u64;
        for unsynced in self.unsynced.drain(..count.min(self.unsynced.len())) {
            out.signal(match unsynced {
                Unsynced::Vote(vote) => Signal::VoteReleased(vote),
                Unsynced::Proposal(proposal, body) => Signal::ProposalReleased(proposal, body),
                Unsynced::Pause => continue,
            });
        }
    }

    pub fn has_unsynced_proposal(&self) -> bool {
        self.unsynced.iter().any(|unsynced| matches!(unsynced, Unsynced::Proposal(..)))
    }

    /// What this node has proposed in that round, unless a proposal's record is still being synced.
    pub fn released_proposal(&self, instance: InstanceId, round: Round) -> Option<&Arc<Proposal>> {
        self.proposals.get(&(instance, round)).filter(|_| !self.has_unsynced_proposal())
    }

    /// This node's durable votes at the heights that are still open.
    pub fn released_votes<'a>(&'a self, chain: &'a Chain) -> impl Iterator<Item = Vote> + 'a {
        let is_unsynced = |subject: &Subject| {
            let same =
                |it: &Unsynced| matches!(it, Unsynced::Vote(vote) if vote.subject == *subject);
            self.unsynced.iter().any(same)
        };
        self.votes.iter().filter_map(move |(&subject, &signature)| {
            let height = subject.instance.height;
            let signer = chain.epoch_at(height).me?;
            (height > chain.committed() && !is_unsynced(&subject)).then_some(Vote {
                subject,
                signer,
                signature,
            })
        })
    }

    /// A valid vote that the record lacks means that another process holds the key.
    pub fn on_own_vote_seen(&mut self, chain: &Chain, subject: &Subject, out: &mut Outbox) {
        if self.was_signed_elsewhere(subject) {
            if !std::mem::replace(&mut self.stopped, true) {
                out.notice(Notice::KeyInUseElsewhere { height: subject.instance.height });
            }
            self.pause(chain, subject.instance.height, out);
        }
    }

    /// A certificate with a vote that the record lacks may only mean that the record was lost.
    pub fn on_own_vote_certified(&mut self, chain: &Chain, subject: &Subject, out: &mut Outbox) {
        if self.was_signed_elsewhere(subject) {
            self.pause(chain, subject.instance.height, out);
        }
    }

    /// Whoever signed at `height` may have signed as far as its horizon. If it is still at work, each
    /// further sighting prolongs the pause.
    fn pause(&mut self, chain: &Chain, height: Height, out: &mut Outbox) {
        let until = height.plus(chain.params().consensus.execution_lag.into());
        if self.may_sign(height) {
            out.notice(Notice::SigningPaused { until });
        }
        if until > self.paused_to {
            self.paused_to = until;
            self.unsynced.push_back(Unsynced::Pause);
            out.act(Action::Storage(StorageAction::Record(Record::Pause { until })));
        }
    }

    fn was_signed_elsewhere(&self, subject: &Subject) -> bool {
        subject.instance.height > self.forgotten_to.max(self.excused_to)
            && !self.votes.contains_key(subject)
    }

    /// Drops the record of the heights whose votes nobody keeps any more.
    pub fn on_head_advanced(&mut self, chain: &Chain) {
        let height = chain.oldest_kept().minus(1);
        self.forgotten_to = self.forgotten_to.max(height);
        self.votes.retain(|subject, _| subject.instance.height > height);
        self.proposals.retain(|(instance, _), _| instance.height > height);
    }
}
