//! What the faulty hosts know together. They share it at once, over no link.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::chain::{InstanceId, Proposal};
use crate::protocol::{Control, Message};

#[derive(Default)]
pub struct Coalition {
    /// Where one of them has split the correct hosts: the proposal that has no body.
    pub splits: BTreeMap<InstanceId, Arc<Proposal>>,
}

impl Coalition {
    /// Whether `message` would help the correct hosts to get past a split.
    pub fn would_mend_a_split(&self, message: &Message) -> bool {
        let instance = match message {
            Message::Control(Control::Votes(votes) | Control::CheckedVotes(votes)) => {
                votes.subject.instance
            }
            Message::Control(Control::Certificate(certificate)) => certificate.subject.instance,
            Message::Control(Control::Proposal(proposal)) => proposal.header.instance(),
            _ => return false,
        };
        self.splits.contains_key(&instance)
    }
}
