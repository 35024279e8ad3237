//! Helps some hosts to lock on a block, keeps that block from committing, and then offers another.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::tools::{Adversary, Tools};
use crate::chain::{Body, InstanceId, Proposal, Round, Subject, VoteKind};
use crate::protocol::{Control, Message};

#[derive(Default)]
pub struct LockBreaker {
    /// What it will propose in its next round of each instance.
    rivals: BTreeMap<InstanceId, (Arc<Proposal>, Arc<Body>)>,
}

impl LockBreaker {
    fn prepare(&mut self, tools: &mut Tools, seen: &Proposal) {
        let (header, plan) = (&seen.header, tools.state.plan(seen.header.height));
        if seen.round == Round::FIRST
            && !self.rivals.contains_key(&header.instance())
            && let Some(me) = tools.state.index(tools.from, header.height)
            && let Some(turns) = plan.turns_before(Some(header.author), header.height, me)
        {
            let round = 1 + turns as u32;
            let (fields, body) = tools.with_new_body(header);
            self.rivals.insert(header.instance(), (tools.propose(fields, Round(round)), body));
        }
    }
}

impl Adversary for LockBreaker {
    fn tamper(&mut self, tools: &mut Tools, message: Message) -> Option<Message> {
        match &message {
            Message::Control(Control::Proposal(proposal)) => self.prepare(tools, proposal),
            // These would carry the precommit that its replica has really signed.
            Message::Control(
                Control::CheckedVotes(_) | Control::Certificate(_) | Control::Commit { .. },
            ) => return None,
            _ => {}
        }
        let Some(vote) = tools.own_vote(&message) else { return Some(message) };
        let rival = self.rivals.get(&vote.instance);
        if vote.kind == VoteKind::Prevote
            || rival.is_some_and(|(rival, _)| rival.round <= vote.round)
        {
            return Some(message);
        }
        tools.send_vote(Subject { block: None, ..vote });
        let (rival, body) = rival.filter(|(rival, _)| rival.round == vote.round.next())?;
        tools.send(Control::Proposal(Arc::clone(rival)));
        tools.send_body(&rival.header, body);
        tools.vote_for(rival);
        None
    }
}
