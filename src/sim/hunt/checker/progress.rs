//! Once the network has healed, every correct host catches up and commits new blocks.

use super::interface::Checker;
use crate::sim::hunt::state::{Phase, RunState};

pub struct Progress;

impl Checker for Progress {
    fn name(&self) -> &'static str {
        "progress"
    }

    fn awaits(&self, state: &RunState) -> Option<String> {
        let heights = match state.phase {
            Phase::Faults => return None,
            Phase::Recovery => 3,
            // A turn for every proposer.
            Phase::Steady => state.plan(state.phase_height).ring().len() as u64 + 2,
        };
        let goal = state.phase_height.plus(heights);
        let host = state.correct_hosts().find(|host| state.executed[host.0] < goal)?;
        Some(format!("host {} is at {}, short of {goal}", host.0, state.executed[host.0]))
    }
}
