//! Tries to cost its successor in the ring its turns. It sends only that one a rival block without a
//! body, and claims a great height so that the victim asks it for the real commit, in vain.

use super::tools::{Adversary, Tools};
use crate::chain::{Height, Round};
use crate::protocol::{Control, Message};

const CLAIMED_LEAD: u64 = 1000;

pub struct TargetedEquivocator;

fn is_to_successor(tools: &Tools, height: Height) -> bool {
    let (state, me) = (tools.state, tools.state.index(tools.from, height));
    me.is_some()
        && state.plan(height).proposer(me, height.next(), Round::FIRST)
            == state.index(tools.to, height)
}

impl Adversary for TargetedEquivocator {
    fn tamper(&mut self, tools: &mut Tools, mut message: Message) -> Option<Message> {
        if !is_to_successor(tools, tools.state.highest().next()) {
            return Some(message);
        }
        if let Some(real) = tools.own_proposal(&message) {
            return Some(Control::Proposal(tools.propose_without_body(&real)).into());
        }
        match &mut message {
            Message::Control(Control::Status(status)) => {
                status.committed = status.committed.plus(CLAIMED_LEAD)
            }
            Message::Control(Control::Commit { .. } | Control::Header(_)) => return None,
            _ => {}
        }
        Some(message)
    }
}
