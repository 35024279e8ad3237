//! Proposes blocks that break one rule each, and votes for them.

use super::tools::{Adversary, Tools, draw_for};
use crate::chain::{Hash, HeaderFields};
use crate::protocol::{Control, Message};

pub struct InvalidProposer;

impl Adversary for InvalidProposer {
    fn tamper(&mut self, tools: &mut Tools, message: Message) -> Option<Message> {
        let Some(honest) = tools.own_proposal(&message) else { return Some(message) };
        let mut fields = HeaderFields::clone(&honest.header);
        match draw_for(honest.header.id(), 0) % 7 {
            0 => fields.app_hash.push(0),
            1 => fields.view = Hash([0; 32]),
            2 => fields.time_ms = 0,
            3 => fields.time_ms = fields.time_ms.saturating_add(3_600_000),
            4 => fields.time_ms = u64::MAX,
            5 => fields.tx_bytes = u32::MAX,
            // The body is not the one that the header counts.
            _ => (fields.tx_count, fields.tx_bytes) = (fields.tx_count * 2, fields.tx_bytes / 2),
        }
        let flawed = tools.propose(fields, honest.round);
        tools.vote_for(&flawed);
        Some(Control::Proposal(flawed).into())
    }
}
