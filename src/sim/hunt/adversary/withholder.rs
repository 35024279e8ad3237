//! Proposes a header, and keeps all or part of the body from some peers or from all.

use std::collections::BTreeSet;

use super::tools::{Adversary, Tools, draw_for};
use crate::chain::BlockId;
use crate::protocol::{Control, Message};

#[derive(Default)]
pub struct Withholder {
    own: BTreeSet<BlockId>,
}

impl Adversary for Withholder {
    fn tamper(&mut self, tools: &mut Tools, message: Message) -> Option<Message> {
        if let Some(proposal) = tools.own_proposal(&message) {
            self.own.insert(proposal.header.id());
            // An empty block would leave nothing to withhold.
            if proposal.header.tx_count == 0 {
                return Some(Control::Proposal(tools.propose_without_body(&proposal)).into());
            }
        }
        let Message::Chunk(chunk) = &message else { return Some(message) };
        let withheld = self.own.contains(&chunk.block)
            && match draw_for(chunk.block, u64::MAX) % 3 {
                0 => true,
                1 => chunk.index == 0,
                _ => tools.is_singled_out(chunk.block),
            };
        (!withheld).then_some(message)
    }
}
