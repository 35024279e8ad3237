//! A relay that looks alive, and passes on little or nothing.

use fastrand::Rng;

use super::tools::{Adversary, Tools};
use crate::protocol::{Control, Message};
use crate::sim::hunt::random::{chance, pick};

pub struct Dropper {
    percent: u8,
    /// Whether it drops votes, proposals and all else too, beside chunks.
    thorough: bool,
}

impl Dropper {
    pub fn new(rng: &mut Rng) -> Self {
        Self { percent: pick(rng, &[30, 100, 100]), thorough: rng.bool() }
    }
}

impl Adversary for Dropper {
    fn tamper(&mut self, tools: &mut Tools, message: Message) -> Option<Message> {
        let exposed = match message {
            Message::Control(Control::Status(_) | Control::Echo { .. }) => false,
            Message::Chunk(_) => true,
            _ => self.thorough,
        };
        (!(exposed && chance(tools.rng, self.percent))).then_some(message)
    }
}
