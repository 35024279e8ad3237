//! Dropping messages by their content, in patterns that broken links alone would rarely make.
//!
//! Each vote, certificate and proposal is hidden from some hosts, whoever sends it and however
//! often, until the pattern shifts. So some hosts lock or commit while others time out.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::random::{pick, span_ms};
use crate::chain::{Hash, Subject};
use crate::protocol::{Control, Message, Votes};
use crate::sim::HostId;

#[derive(Clone, Copy, Debug)]
pub struct SelectiveDrops {
    seed: u64,
    shifts_every: Duration,
    /// Out of 256.
    hides_votes: u8,
    hides_certificates: u8,
    hides_proposals: u8,
}

impl SelectiveDrops {
    pub fn draw(rng: &mut Rng) -> Self {
        Self {
            seed: rng.u64(..),
            shifts_every: span_ms(rng, 300, 3000),
            hides_votes: pick(rng, &[30, 60, 100]),
            hides_certificates: pick(rng, &[128, 255]),
            hides_proposals: pick(rng, &[0, 60, 100]),
        }
    }

    pub fn filter(&self, now: Duration, to: HostId, message: Message) -> Option<Message> {
        let shift = now.as_millis() / self.shifts_every.as_millis();
        let shows = |what: (&Subject, u16), hides: u8| {
            Hash::tagged("fog", &(self.seed, shift, to.0, what)).0[0] >= hides
        };
        let thin = |votes: &Votes| {
            let mut votes = votes.clone();
            votes.signatures.retain(|(by, _)| shows((&votes.subject, by.0), self.hides_votes));
            (!votes.signatures.is_empty()).then(|| Arc::new(votes))
        };
        let Message::Control(control) = &message else { return Some(message) };
        match control {
            Control::Votes(votes) => Some(Control::Votes(thin(votes)?).into()),
            Control::CheckedVotes(votes) => Some(Control::CheckedVotes(thin(votes)?).into()),
            Control::Certificate(certificate) | Control::Commit { certificate, .. } => {
                shows((&certificate.subject, u16::MAX), self.hides_certificates).then_some(message)
            }
            Control::Proposal(proposal) => {
                let draw = Hash::tagged("fog", &(self.seed, shift, to.0, proposal.claim())).0[0];
                (draw >= self.hides_proposals).then_some(message)
            }
            _ => Some(message),
        }
    }
}
