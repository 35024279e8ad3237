//! Keeps inviting its neighbours' transactions, as if its turn were near, and proposes none.

use super::tools::{Adversary, Tools};
use crate::chain::Height;
use crate::protocol::{Control, Message};

#[derive(Default)]
pub struct Censor {
    tip: Height,
}

impl Adversary for Censor {
    fn tamper(&mut self, tools: &mut Tools, message: Message) -> Option<Message> {
        if let Some(vote) = tools.own_vote(&message) {
            self.tip = self.tip.max(vote.instance.height);
            let height = self.tip.plus(tools.rng.u64(1..=2));
            tools.send(Control::Invite { height, bytes: u32::MAX });
        }
        Some(message)
    }

    fn ignores(&self, message: &Message) -> bool {
        matches!(message, Message::Forward { .. })
    }
}
