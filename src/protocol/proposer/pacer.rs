//! How fast to put bytes into the pipeline.
//!
//! More in flight than the commit rate times the time to commit only queues on the links, and
//! blocks sent in a burst collide at the relays and leave them idle afterwards. So proposers space
//! their blocks: at the measured commit rate when the pipeline holds its target, faster below it and
//! slower above. The target is more than that rate needs, so the rate grows until the network is full.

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

/// The pipeline, as a proposer finds it.
#[derive(Clone, Copy, Debug)]
pub struct Pipeline {
    pub in_flight_blocks: usize,
    /// How many blocks the distances alone can keep in flight.
    pub travelling_blocks: usize,
    pub next_is_small: bool,
    pub in_flight_bytes: u64,
    pub parent_bytes: u64,
    pub max_block_bytes: u64,
    pub diameter_us: u64,
}

impl Pacer {
    pub fn count_commit(&mut self, now: Moment, bytes: u64) {
        self.commits.push_back((now, bytes));
        while self.commits.pop_front_if(|(at, _)| now - *at > MEMORY).is_some() {}
    }

    /// How long after the parent to propose, or `None` to wait for a commit.
    pub fn gap(&self, pipeline: Pipeline) -> Option<Duration> {
        // Each height costs signatures and syncs. More small blocks than the distances explain are
        // queueing for those, so the next one waits, and grows meanwhile.
        if pipeline.next_is_small && pipeline.in_flight_blocks > pipeline.travelling_blocks {
            return None;
        }
        let recent_bytes: u64 = self.commits.iter().map(|(_, bytes)| bytes).sum();
        let memory_us = MEMORY.as_micros() as u64;
        let target_bytes =
            recent_bytes.saturating_mul(ROUND_TRIPS_TO_COMMIT * pipeline.diameter_us) / memory_us
                + SPARE_BLOCKS * pipeline.max_block_bytes;
        let at_the_rate_us = pipeline.parent_bytes * memory_us / recent_bytes.max(1);
        // After a lull the rate says nothing, and waiting a round trip is never of use.
        let gap_us = at_the_rate_us.saturating_mul(pipeline.in_flight_bytes) / target_bytes;
        (pipeline.in_flight_bytes < target_bytes * 3 / 2)
            .then(|| Duration::from_micros(gap_us.min(pipeline.diameter_us * 3 / 5)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The gap in ms after a 10 MB parent, on a network that has been committing 80 MB/s.
    fn gap_ms(in_flight_mb: u64, in_flight_blocks: usize, next_is_small: bool) -> Option<u128> {
        let mut pacer = Pacer::default();
        (0..100).for_each(|block| pacer.count_commit(Moment(block * 125_001), 10_000_000));
        let pipeline = Pipeline {
            in_flight_blocks,
            travelling_blocks: 8,
            next_is_small,
            in_flight_bytes: in_flight_mb * 1_000_000,
            parent_bytes: 10_000_000,
            max_block_bytes: 10_000_000,
            diameter_us: 250_000,
        };
        pacer.gap(pipeline).map(|gap| gap.as_millis())
    }

    #[test]
    fn a_small_block_waits_while_more_are_in_flight_than_the_distances_explain() {
        assert_eq!([8, 9].map(|blocks| gap_ms(40, blocks, true)), [Some(62), None]);
    }

    #[test]
    fn blocks_go_at_the_commit_rate_when_the_pipeline_holds_its_target() {
        let gaps = [40, 80, 88, 120].map(|megabytes| gap_ms(megabytes, 12, false));
        assert_eq!(gaps, [Some(62), Some(125), Some(137), None]);
    }
}
