//! In the steady phase, and with timers that fit the network, no correct proposer loses its turn.

use super::interface::{Checker, Finding, Seen, require};
use crate::chain::{Round, ValidatorIndex};
use crate::sim::HostId;
use crate::sim::hunt::state::{Phase, RunState};

#[derive(Default)]
pub struct Fairness {
    last_author: Option<ValidatorIndex>,
}

impl Checker for Fairness {
    fn name(&self) -> &'static str {
        "fairness"
    }

    fn observe(&mut self, state: &RunState, _: HostId, seen: Seen) -> Finding {
        let Seen::Executed(block, _) = seen else { return Ok(()) };
        let (height, author) = (block.header.height, block.header.author);
        if height <= state.highest() {
            return Ok(());
        }
        let plan = state.plan(height);
        let first = plan.proposer(self.last_author.replace(author), height, Round::FIRST);
        // The height that was under way when the phase began does not count.
        let applies = state.generous_timers
            && state.phase == Phase::Steady
            && height > state.phase_height.next();
        let due = first.filter(|index| {
            applies && plan.validators().get(*index).is_some_and(|v| state.is_correct(&v.id))
        });
        let Some(due) = due else { return Ok(()) };
        require(due == author, || {
            format!("commits a block of validator {author} at {height}, in the turn of {due}")
        })
    }
}
