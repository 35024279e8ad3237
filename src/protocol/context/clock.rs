//! The wall clock, as far as it is believed.
//!
//! Block times can only rise, so one block from a clock that is hours ahead marks the chain for
//! hours. A large step forward is therefore ignored at first, and the time runs on by the
//! monotonic clock. The step is believed if it lands nearer to the last block's time, or lasts.
//! A step back leaves no mark on the chain, and is followed at once.

use std::time::Duration;

use crate::protocol::{Moment, Now};

/// Smaller steps do little harm, and are followed at once.
const LARGE_STEP_MS: u64 = 60_000;

/// How long a large step away from the chain's time must last.
const PROBATION: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub struct Clock {
    now: Now,
    /// The last reading that was believed.
    anchor: Now,
}

impl Clock {
    pub fn new(now: Now) -> Self {
        Self { now, anchor: now }
    }

    pub fn now(&self) -> Now {
        self.now
    }

    /// Takes in a reading. Returns by how many ms it is ahead, if it is not believed.
    pub fn set(&mut self, read: Now, last_block_ms: Option<u64>) -> Option<i64> {
        let since = read.moment - self.anchor.moment;
        let expected_ms = self.anchor.unix_ms.saturating_add(since.as_millis() as u64);
        let nearer =
            |block_ms: u64| read.unix_ms.abs_diff(block_ms) < expected_ms.abs_diff(block_ms);
        if read.unix_ms.saturating_sub(expected_ms) < LARGE_STEP_MS
            || since >= PROBATION
            || last_block_ms.is_some_and(nearer)
        {
            (self.now, self.anchor) = (read, read);
            return None;
        }
        self.now = Now { moment: read.moment, unix_ms: expected_ms };
        Some(read.unix_ms.wrapping_sub(expected_ms).cast_signed())
    }

    pub fn moment(&self) -> Moment {
        self.now.moment
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START_MS: u64 = 1_700_000_000_000;
    const HOUR_MS: i64 = 3_600_000;

    /// What the clock believes at each second, less the true time, given how far it reads ahead.
    fn believed(start_ahead_ms: i64, readings: &[(u64, i64)]) -> Vec<i64> {
        let read = |s: u64, ahead_ms| Now {
            moment: Moment(s * 1_000_000),
            unix_ms: (START_MS + s * 1000).saturating_add_signed(ahead_ms),
        };
        let mut clock = Clock::new(read(0, start_ahead_ms));
        let step = |&(s, ahead_ms): &(u64, i64)| {
            clock.set(read(s, ahead_ms), Some(START_MS));
            clock.now().unix_ms.cast_signed() - read(s, 0).unix_ms.cast_signed()
        };
        readings.iter().map(step).collect()
    }

    #[test]
    fn a_large_step_forward_is_ignored_until_it_has_lasted() {
        assert_eq!(
            believed(0, &[(1, HOUR_MS), (2, 0), (3, 5000), (4, -HOUR_MS)]),
            [0, 0, 5000, -HOUR_MS]
        );
        assert_eq!(believed(0, &[(1, HOUR_MS), (59, HOUR_MS), (60, HOUR_MS)]), [0, 0, HOUR_MS]);
    }

    #[test]
    fn a_step_towards_the_chains_time_is_followed_at_once() {
        assert_eq!(believed(-HOUR_MS, &[(1, -HOUR_MS), (2, 0)]), [-HOUR_MS, 0]);
    }
}
