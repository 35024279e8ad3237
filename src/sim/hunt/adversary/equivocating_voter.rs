//! Tells some peers that it votes for a block, and others that it votes for nil.

use std::collections::BTreeMap;

use super::tools::{Adversary, Tools};
use crate::chain::{BlockId, InstanceId, Subject};
use crate::protocol::{Control, Message};

#[derive(Default)]
pub struct EquivocatingVoter {
    latest: BTreeMap<InstanceId, BlockId>,
}

impl Adversary for EquivocatingVoter {
    fn tamper(&mut self, tools: &mut Tools, message: Message) -> Option<Message> {
        if let Message::Control(Control::Proposal(proposal)) = &message {
            self.latest.insert(proposal.header.instance(), proposal.header.id());
        }
        let Some(honest) = tools.own_vote(&message) else { return Some(message) };
        let some_block = self.latest.get(&honest.instance).unwrap_or(&honest.instance.parent);
        let opposite = Subject { block: honest.block.xor(Some(*some_block)), ..honest };
        let lie = tools.rng.u8(..5);
        if lie < 3 {
            tools.send_vote(opposite);
        }
        (lie >= 2).then_some(message)
    }
}
