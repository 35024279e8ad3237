//! A token bucket.

use crate::protocol::Moment;

/// A charge may overdraw it, so a request of any size can pass, and is then paid off.
#[derive(Clone, Copy, Debug)]
pub struct Bucket {
    per_second: u64,
    burst_us: u64,
    /// When all that was charged so far is paid off.
    clear_at: Moment,
}

impl Bucket {
    pub fn new(per_second: u64, burst: u64) -> Self {
        let per_second = per_second.max(1);
        Self {
            per_second,
            burst_us: burst.saturating_mul(1_000_000) / per_second,
            clear_at: Moment(0),
        }
    }

    pub fn has_room(&self, now: Moment) -> bool {
        self.clear_at.0.saturating_sub(now.0) <= self.burst_us
    }

    pub fn charge(&mut self, now: Moment, amount: u64) {
        let span_us = amount.saturating_mul(1_000_000).div_ceil(self.per_second);
        self.clear_at = Moment(self.clear_at.max(now).0.saturating_add(span_us));
    }

    /// Charges `amount` if there is room, and returns whether there was.
    pub fn admit(&mut self, now: Moment, amount: u64) -> bool {
        let room = self.has_room(now);
        if room {
            self.charge(now, amount);
        }
        room
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_passes_and_then_the_rate_holds() {
        let mut bucket = Bucket::new(100, 50);
        let mut passed = |at_us| (0..1000).filter(|_| bucket.admit(Moment(at_us), 10)).count();
        assert_eq!(passed(5_000_000), 6);
        assert_eq!(passed(5_300_000), 3);
        assert_eq!(passed(60_000_000), 6);
    }
}
