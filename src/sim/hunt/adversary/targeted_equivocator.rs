//! Tries to cost its successor in the ring its turns. It sends only that one a rival block without a
//! body, and claims a great height so that the victim asks it for the real commit, in vain.

use std::time::Duration;

use super::tools::{Adversary, Tools};
use crate::chain::{Height, Round};
use crate::protocol::{Control, Message, Status};

const CLAIMED_LEAD: u64 = 1000;

/// It takes the claim back just before the request times out, so the victim never distrusts it.
const CLAIM_LASTS: Duration = Duration::from_millis(1100);

#[derive(Default)]
pub struct TargetedEquivocator {
    /// The last true one.
    status: Option<Status>,
    claims_until: Duration,
}

fn is_to_successor(tools: &Tools, height: Height) -> bool {
    let (state, me) = (tools.state, tools.state.index(tools.from, height));
    me.is_some()
        && state.plan(height).proposer(me, height.next(), Round::FIRST)
            == state.index(tools.to, height)
}

impl Adversary for TargetedEquivocator {
    fn tamper(&mut self, tools: &mut Tools, message: Message) -> Option<Message> {
        if !is_to_successor(tools, tools.state.highest().next()) {
            return Some(message);
        }
        let now = tools.outbox.now();
        if let Some(real) = tools.own_proposal(&message) {
            if let Some(status) = self.status.clone() {
                let committed = status.committed.plus(CLAIMED_LEAD);
                tools.send(Control::Status(Status { committed, ..status.clone() }));
                tools.outbox.send_after(CLAIM_LASTS, tools.to, Control::Status(status).into());
                self.claims_until = now + CLAIM_LASTS;
            }
            return Some(Control::Proposal(tools.propose_without_body(&real)).into());
        }
        match &message {
            Message::Control(Control::Status(status)) => {
                self.status = Some(status.clone());
                (now >= self.claims_until).then_some(message)
            }
            Message::Control(Control::Commit { .. } | Control::Header(_)) => None,
            _ => Some(message),
        }
    }
}
