//! At which heights a node makes snapshots.
//!
//! A snapshot is of use only if over a third of the power has made it, so nodes must meet at the same
//! heights without agreeing on a setting. By default a height's *stride*, the largest power of two
//! that divides it, decides: the stride must be long enough in heights, and must have taken long
//! enough in block time for a state of this size. Whatever one node picks, a node that asks for less
//! picks too.

use std::num::NonZeroU64;

use crate::chain::Height;

/// However much a node retains, a newcomer has no more than this to replay, unless the state is large.
const MAX_STRIDE: u64 = 4096;

/// How many of the shortest strides fit in what a node retains.
const STRIDES_RETAINED: u64 = 4;

/// Snapshots are spaced so that writing them takes no more than this on average.
const BYTES_PER_MS: u64 = 4000;

/// Vouchers need time to spread before their snapshot is removed.
const MIN_GAP_MS: u64 = 2000;

#[derive(Clone, Debug)]
pub enum SnapshotSchedule {
    /// At every multiple.
    Every(NonZeroU64),
    Paced {
        min_stride: u64,
        /// By k: the time of the last block whose height 2^k divides, or else of the first one seen.
        times_ms: Option<Box<[u64; 64]>>,
    },
}

impl SnapshotSchedule {
    /// For a node that is sure to keep the last `retained` heights.
    pub fn paced(retained: u64) -> Self {
        let min_stride = 1 << (retained / STRIDES_RETAINED).clamp(1, MAX_STRIDE).ilog2();
        Self::Paced { min_stride, times_ms: None }
    }

    /// Call it for every block in turn. `last_bytes` is the size of this node's last snapshot.
    pub fn is_due(&mut self, height: Height, time_ms: u64, last_bytes: u64) -> bool {
        match self {
            Self::Every(heights) => height.0 % *heights == 0,
            Self::Paced { min_stride, times_ms } => {
                let times_ms = times_ms.get_or_insert_with(|| Box::new([time_ms; 64]));
                let level = height.0.trailing_zeros().min(63) as usize;
                let took_ms = time_ms.saturating_sub(times_ms[level]);
                times_ms[..=level].fill(time_ms);
                1 << level >= *min_stride && took_ms >= MIN_GAP_MS.max(last_bytes / BYTES_PER_MS)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The heights up to 20,000 that a node picks, which starts at `first`, with a block every 100 ms.
    fn picked(retained: u64, first: u64, bytes: u64) -> Vec<u64> {
        let mut schedule = SnapshotSchedule::paced(retained);
        (first..=20_000).filter(|it| schedule.is_due(Height(*it), 100 * it, bytes)).collect()
    }

    fn multiples(of: u64) -> Vec<u64> {
        (1..=20_000 / of).map(|times| times * of).collect()
    }

    #[test]
    fn the_stride_follows_the_retention_and_grows_with_the_state() {
        assert_eq!(picked(1000, 1, 0), multiples(128));
        assert_eq!(picked(u64::MAX, 1, 0), multiples(MAX_STRIDE));
        assert_eq!(picked(1, 1, 0), multiples(32));
        assert_eq!(picked(1000, 1, 1_000_000_000), multiples(4096));
    }

    #[test]
    fn a_node_that_starts_later_falls_into_step() {
        assert_eq!(picked(1000, 4000, 1_000_000_000), [8192, 12_288, 16_384]);
    }
}
