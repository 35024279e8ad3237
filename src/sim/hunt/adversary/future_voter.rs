//! Signs votes for rounds and heights far ahead, and on parents that do not exist.

use super::tools::{Adversary, Tools};
use crate::chain::{BlockId, Round, Subject};
use crate::protocol::{Control, Message};
use crate::sim::hunt::random::pick;

#[derive(Default)]
pub struct FutureVoter {
    latest: Option<Subject>,
}

impl Adversary for FutureVoter {
    fn tamper(&mut self, tools: &mut Tools, message: Message) -> Option<Message> {
        self.latest = tools.own_vote(&message).or(self.latest);
        if let (Message::Control(Control::Status(_)), Some(mut subject)) = (&message, self.latest) {
            let leap = pick(tools.rng, &[1, 2, 1000, u32::MAX]);
            match tools.rng.u8(..4) {
                0 => subject.instance.height = subject.instance.height.plus(leap.into()),
                1 => subject.instance.parent = BlockId([tools.rng.u8(..); 32]),
                _ => subject.round = Round(subject.round.0.saturating_add(leap)),
            }
            let kind = pick(tools.rng, &[Control::Votes, Control::CheckedVotes]);
            if let Some(votes) = tools.vote(subject) {
                tools.send(kind(votes));
            }
        }
        Some(message)
    }
}
