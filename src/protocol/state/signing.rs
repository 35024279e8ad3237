//! What this node has signed, and which of that may not leave it yet.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use crate::chain::{Body, Height, InstanceId, Proposal, Round, Signature, Subject, Vote};

/// Something signed whose record is not yet durable.
#[derive(Debug)]
pub enum Unsent {
    Vote(Vote),
    /// A fresh proposal comes with its body.
    Proposal(Arc<Proposal>, Option<Arc<Body>>),
}

#[derive(Debug, Default)]
pub struct Signing {
    pub votes: BTreeMap<Subject, Signature>,
    pub proposals: BTreeMap<(InstanceId, Round), Arc<Proposal>>,
    /// In the order of the vote log.
    pub unsent: VecDeque<Unsent>,
    /// Nothing is signed at this height or below.
    pub barred_to: Height,
    /// The record is complete above this height.
    pub forgotten_to: Height,
}

impl Signing {
    pub fn may_sign(&self, height: Height) -> bool {
        height > self.barred_to
    }

    /// Whether a valid vote on `subject` under this node's key must have been made somewhere else.
    pub fn disowns(&self, subject: &Subject) -> bool {
        subject.instance.height > self.forgotten_to && !self.votes.contains_key(subject)
    }

    pub fn is_durable(&self, subject: &Subject) -> bool {
        !self
            .unsent
            .iter()
            .any(|unsent| matches!(unsent, Unsent::Vote(vote) if vote.subject == *subject))
    }

    pub fn proposal_is_unsent(&self) -> bool {
        self.unsent.iter().any(|unsent| matches!(unsent, Unsent::Proposal(..)))
    }

    pub fn forget_to(&mut self, height: Height) {
        self.forgotten_to = self.forgotten_to.max(height);
        self.votes.retain(|subject, _| subject.instance.height > height);
        self.proposals.retain(|(instance, _), _| instance.height > height);
    }
}
