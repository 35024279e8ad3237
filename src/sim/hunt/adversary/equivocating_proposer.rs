//! Proposes two blocks in one round, and a fresh one where it should repeat the valid one.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::tools::{Adversary, Tools};
use crate::chain::{BlockId, Body, Proposal, Round};
use crate::protocol::{Control, Message};

#[derive(Default)]
pub struct EquivocatingProposer {
    rivals: BTreeMap<(BlockId, Round), (Arc<Proposal>, Arc<Body>)>,
}

impl Adversary for EquivocatingProposer {
    fn tamper(&mut self, tools: &mut Tools, message: Message) -> Option<Message> {
        let Some(honest) = tools.own_proposal(&message) else { return Some(message) };
        let (id, round) = (honest.header.id(), honest.round);
        if honest.justification.is_none() && !tools.is_singled_out(id) {
            return Some(message);
        }
        let (rival, body) = self.rivals.entry((id, round)).or_insert_with(|| {
            let (fields, body) = tools.with_new_body(&honest.header);
            (tools.propose(fields, round), body)
        });
        tools.send_body(&rival.header, body);
        tools.vote_for(rival);
        Some(Control::Proposal(Arc::clone(rival)).into())
    }
}
