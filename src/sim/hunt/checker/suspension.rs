//! With timers that fit the network, no view suspends a correct validator that has been up and
//! connected, even if the next one would take it back.

use super::interface::{Checker, Finding, Seen, require};
use crate::chain::{Height, NodeId};
use crate::sim::HostId;
use crate::sim::hunt::state::{Phase, RunState};
use crate::topology::View;

/// For how many laps of the ring a suspension may still be due to faults that have ended.
const LAPS_OF_EVIDENCE: u64 = 5;

pub struct Suspension;

fn may_follow_from_faults(state: &RunState, height: Height) -> bool {
    let laps = LAPS_OF_EVIDENCE * state.plan(height).validators().slot_count() as u64;
    let in_flight = u64::from(state.genesis.params.consensus.window);
    !state.undisturbed
        && (state.phase != Phase::Steady || height <= state.phase_height.plus(laps + in_flight))
}

pub fn suspends(view: &View, id: &NodeId) -> bool {
    view.index_of(id).is_some_and(|index| !view.is_active(index))
}

impl Checker for Suspension {
    fn name(&self) -> &'static str {
        "suspension"
    }

    fn observe(&mut self, state: &RunState, _: HostId, seen: Seen) -> Finding {
        let Seen::Executed(_, executed) = seen else { return Ok(()) };
        let (Some(plan), height) = (&executed.plan, executed.height) else { return Ok(()) };
        if height <= state.highest()
            || !state.generous_timers
            || may_follow_from_faults(state, height)
        {
            return Ok(());
        }
        let (before, after) = (state.latest_plan().view(), plan.view());
        state.correct_hosts().try_for_each(|HostId(host)| {
            let id = &state.ids[host];
            require(suspends(before, id) || !suspends(after, id), || {
                format!("suspends host {host}, which is correct and connected, at {height}")
            })
        })
    }
}
