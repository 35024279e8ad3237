//! Puts bad signatures where they will be added up with good ones, and spoils certificates.

use std::sync::Arc;

use fastrand::Rng;

use super::tools::{Adversary, Tools};
use crate::chain::{Signature, ValidatorIndex};
use crate::protocol::{Control, Message, Votes};
use crate::sim::hunt::random::chance;

pub struct Forger {
    /// Whether it also forges messages that it can be blamed for, and so gets disconnected.
    reckless: bool,
}

impl Forger {
    pub fn new(rng: &mut Rng) -> Self {
        Self { reckless: chance(rng, 30) }
    }
}

/// Mock signatures add up like numbers, so errors of opposite signs cancel in a sum.
fn shift(signature: &mut Signature, by: i64) {
    let word = u64::from_le_bytes(std::array::from_fn(|at| signature.0[at]));
    signature.0[..8].copy_from_slice(&word.wrapping_add_signed(by).to_le_bytes());
}

impl Forger {
    fn spoil(&self, tools: &Tools, votes: &mut Votes) {
        let own = tools.index_at(&votes.subject).filter(|_| !self.reckless);
        let exposed = votes.signatures.iter_mut().filter(|(signer, _)| Some(*signer) != own);
        for ((_, signature), by) in exposed.zip([1, -1].into_iter().cycle()) {
            shift(signature, by);
        }
    }
}

impl Adversary for Forger {
    fn tamper(&mut self, tools: &mut Tools, mut message: Message) -> Option<Message> {
        let own = tools.own_vote(&message);
        let Message::Control(control) = &mut message else { return Some(message) };
        match control {
            Control::Votes(votes) if chance(tools.rng, 60) => {
                let votes = Arc::make_mut(votes);
                // It adds a vote in every validator's name, which may arrive before the real one.
                if let Some(subject) = own {
                    let (signer, signature) = votes.signatures[0];
                    let slots = tools.state.plan(subject.instance.height).validators().slot_count();
                    let others =
                        (0..=slots as u16).map(ValidatorIndex).filter(|other| *other != signer);
                    votes.signatures.extend(others.map(|other| (other, signature)));
                }
                self.spoil(tools, votes);
            }
            Control::CheckedVotes(votes) if self.reckless => {
                self.spoil(tools, Arc::make_mut(votes))
            }
            Control::Certificate(certificate) | Control::Commit { certificate, .. }
                if self.reckless =>
            {
                shift(&mut Arc::make_mut(certificate).signature, 1);
            }
            // The proposer's signature does not cover the justification's.
            Control::Proposal(proposal) => {
                if let Some(prevotes) = &mut Arc::make_mut(proposal).justification {
                    shift(&mut Arc::make_mut(prevotes).signature, 1);
                }
            }
            _ => {}
        }
        Some(message)
    }
}
