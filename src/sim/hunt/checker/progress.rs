//! Once the network has healed, every correct host catches up and commits new blocks, each
//! within [`bounds::commit_time`].

use std::time::Duration;

use super::interface::{Checker, Finding, Seen, require};
use crate::chain::Height;
use crate::protocol::{Action, Notice};
use crate::sim::HostId;
use crate::sim::hunt::bounds;
use crate::sim::hunt::schedule::Schedule;
use crate::sim::hunt::state::{Phase, RunState};

/// Rounds that end without a timer take next to no time, and thousands would fit in the time limit.
/// So a host may fail only this many beyond [`bounds::rounds`] for one block.
const SPARE_ROUNDS: u32 = 100;

pub struct Progress {
    limit: Duration,
    /// The highest height that any correct host executed during the faults.
    healed_height: Height,
    /// By host: when it last executed a block above that, or else when the network healed.
    advanced_at: Vec<Duration>,
    round_limit: u32,
    /// After a long outage, a host is still taken for down or slow at its first turns.
    recovery_laps: u64,
    /// By host, since then.
    failed_rounds: Vec<u32>,
}

impl Progress {
    pub fn new(schedule: &Schedule) -> Self {
        Self {
            limit: bounds::commit_time(&schedule.network) + bounds::joining_time(schedule),
            healed_height: Height(0),
            recovery_laps: if schedule.prunes() { 3 } else { 0 },
            round_limit: bounds::rounds(&schedule.network) + SPARE_ROUNDS,
            failed_rounds: vec![0; schedule.network.hosts.len()],
            advanced_at: vec![schedule.heals_at; schedule.network.hosts.len()],
        }
    }
}

impl Checker for Progress {
    fn name(&self) -> &'static str {
        "progress"
    }

    fn observe(&mut self, state: &RunState, host: HostId, seen: Seen) -> Finding {
        if let Seen::Action(Action::Notice(Notice::RoundFailed { height, .. })) = seen {
            self.failed_rounds[host.0] += u32::from(state.phase != Phase::Faults);
            return require(self.failed_rounds[host.0] <= self.round_limit, || {
                format!("fails over {} rounds at {height} in a healed network", self.round_limit)
            });
        }
        let Seen::Executed(_, executed) = seen else { return Ok(()) };
        if state.phase == Phase::Faults {
            self.healed_height = self.healed_height.max(executed.height);
        } else if executed.height > self.healed_height {
            (self.advanced_at[host.0], self.failed_rounds[host.0]) = (state.now, 0);
        }
        Ok(())
    }

    fn check_limits(&mut self, state: &RunState) -> Finding {
        let is_late = |host: &HostId| state.now > self.advanced_at[host.0] + self.limit;
        let Some(HostId(host)) = state.correct_hosts().find(is_late) else { return Ok(()) };
        let (height, limit) = (state.executed[host], self.limit);
        Err(format!("host {host} is at {height}, and has executed no new block for {limit:?}"))
    }

    fn awaits(&self, state: &RunState) -> Option<String> {
        let heights = match state.phase {
            Phase::Faults => return None,
            Phase::Recovery => {
                3 + self.recovery_laps * state.plan(state.phase_height).ring().len() as u64
            }
            // A turn for every proposer.
            Phase::Steady => state.plan(state.phase_height).ring().len() as u64 + 2,
        };
        let goal = state.phase_height.plus(heights);
        let host = state.correct_hosts().find(|host| state.executed[host.0] < goal)?;
        Some(format!("host {} is at {}, short of {goal}", host.0, state.executed[host.0]))
    }
}
