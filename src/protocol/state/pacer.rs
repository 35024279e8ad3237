//! How many bytes the pipeline should hold.
//!
//! More than the commit rate times the time to commit only queues on the links and adds latency.
//! The rate is measured, and the allowance is above what that rate needs, so it grows until the
//! network is full.

use std::collections::VecDeque;
use std::time::Duration;

use crate::protocol::Moment;

const MEMORY: Duration = Duration::from_secs(2);

/// A block and two rounds of votes take about this many of the network's longest round trips.
const ROUND_TRIPS_TO_COMMIT: u64 = 2;

/// Blocks that are being sent, stored or checked rather than in flight.
const SPARE_BLOCKS: u64 = 4;

#[derive(Debug, Default)]
pub struct Pacer {
    commits: VecDeque<(Moment, u64)>,
}

impl Pacer {
    pub fn count_commit(&mut self, now: Moment, bytes: u64) {
        self.commits.push_back((now, bytes));
        while self.commits.pop_front_if(|(at, _)| now - *at > MEMORY).is_some() {}
    }

    pub fn allowance_bytes(&self, diameter_us: u32, max_block_bytes: u32) -> u64 {
        let recent: u64 = self.commits.iter().map(|(_, bytes)| bytes).sum();
        recent.saturating_mul(ROUND_TRIPS_TO_COMMIT * u64::from(diameter_us))
            / MEMORY.as_micros() as u64
            + SPARE_BLOCKS * u64::from(max_block_bytes)
    }
}
