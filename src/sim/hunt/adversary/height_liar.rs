//! Claims a far greater height and no absent validators, and serves no certificates.

use fastrand::Rng;

use super::tools::{Adversary, Tools};
use crate::protocol::{Control, Message};
use crate::sim::hunt::random::pick;

pub struct HeightLiar {
    lead: u64,
    /// Whether it claims to have dropped all the blocks that it could be asked for.
    pruned: bool,
}

impl HeightLiar {
    pub fn new(rng: &mut Rng) -> Self {
        Self { lead: pick(rng, &[2, 100, u64::MAX]), pruned: rng.bool() }
    }
}

impl Adversary for HeightLiar {
    fn tamper(&mut self, _: &mut Tools, mut message: Message) -> Option<Message> {
        match &mut message {
            Message::Control(Control::Status(status)) => {
                (status.committed, status.silent) =
                    (status.committed.plus(self.lead), Default::default());
                if self.pruned {
                    status.earliest = status.committed;
                }
            }
            Message::Control(Control::Commit { .. }) => return None,
            _ => {}
        }
        Some(message)
    }
}
