//! Once the chain has had time to route around validators that are slow or down, and whatever guests
//! do, the median write waits no longer than [`bounds::median_wait`].
//!
//! It is the median so that a protocol may now and then give a slow validator another chance.

use std::time::Duration;

use super::interface::{Checker, Finding, require};
use crate::sim::hunt::bounds;
use crate::sim::hunt::schedule::Schedule;
use crate::sim::hunt::state::RunState;

pub struct Latency {
    /// `None` if the schedule is not timed, and once it has been judged.
    limit: Option<Limit>,
}

struct Limit {
    from: Duration,
    fault_free: Duration,
    most: Duration,
}

impl Latency {
    /// `fault_free` is the median wait in the same network without its faults.
    pub fn new(schedule: &Schedule, fault_free: Option<Duration>) -> Self {
        let limit = schedule.timed_from.zip(fault_free).map(|(from, fault_free)| Limit {
            from,
            fault_free,
            most: bounds::median_wait(&schedule.network, fault_free),
        });
        Self { limit }
    }
}

impl Checker for Latency {
    fn name(&self) -> &'static str {
        "latency"
    }

    fn check_limits(&mut self, state: &RunState) -> Finding {
        let Some(Limit { from, fault_free, most }) = self.limit.take() else { return Ok(()) };
        let median = state.waits.median(from, state.now);
        require(median <= most, || {
            format!(
                "from {from:?} on the median write waits {median:.0?}, against {fault_free:.0?} \
                 without faults and a limit of {most:.0?}"
            )
        })
    }
}
