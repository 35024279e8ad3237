//! With timers that fit the network, no correct proposer loses its turn, either in the steady phase
//! or in a run whose faults spare the correct hosts.

use std::time::Duration;

use super::interface::{Checker, Finding, Seen, require};
use super::suspension::suspends;
use crate::chain::{Height, NodeId, Round, ValidatorIndex};
use crate::sim::HostId;
use crate::sim::hunt::state::{Phase, RunState};

/// For links to open and routes to form, at the start of a run.
const START_UP: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Fairness {
    last_author: Option<ValidatorIndex>,
    /// The last height that was executed during the start-up.
    start_up_height: Height,
    /// The last height that was proposed while the faults lasted, and may have been voted down then.
    proposed_in_faults: Height,
}

/// Whether a view that is decided, but not in force at `height`, suspends `id`. Its turns are then
/// skipped already. Whether that view should have done so is for the `suspension` checker to say.
fn is_leaving(state: &RunState, height: Height, id: &NodeId) -> bool {
    let coming = 1..=u64::from(state.genesis.params.consensus.view_delay);
    coming.map(|ahead| state.plan(height.plus(ahead))).any(|plan| suspends(plan.view(), id))
}

impl Checker for Fairness {
    fn name(&self) -> &'static str {
        "fairness"
    }

    fn observe(&mut self, state: &RunState, _: HostId, seen: Seen) -> Finding {
        if let (Seen::Proposed(claim), Phase::Faults) = (&seen, state.phase) {
            self.proposed_in_faults = self.proposed_in_faults.max(claim.instance.height);
        }
        let Seen::Executed(block, _) = seen else { return Ok(()) };
        let (height, author) = (block.header.height, block.header.author);
        if height <= state.highest() {
            return Ok(());
        }
        let plan = state.plan(height);
        let first = plan.proposer(self.last_author.replace(author), height, Round::FIRST);
        if state.now < START_UP {
            self.start_up_height = height;
        }
        // The height that was under way when the phase or the start-up ended does not count.
        let steady = state.phase == Phase::Steady
            && height > state.phase_height.next().max(self.proposed_in_faults);
        let undisturbed = state.undisturbed && height > self.start_up_height.next();
        let applies = state.generous_timers && (steady || undisturbed);
        let keeps_turn = |id| state.is_correct(id) && !is_leaving(state, height, id);
        let due = first.filter(|index| {
            applies && plan.validators().get(*index).is_some_and(|v| keeps_turn(&v.id))
        });
        let Some(due) = due else { return Ok(()) };
        require(due == author, || {
            format!("commits a block of validator {author} at {height}, in the turn of {due}")
        })
    }
}
