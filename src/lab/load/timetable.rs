//! When each transaction is due. Times count from the start of the run.

use std::ops::Range;
use std::time::Duration;

use crate::lab::Rate;

/// Transactions that fall due within this time share a request. The wait counts as latency.
const SLOT: Duration = Duration::from_millis(5);

/// One timetable feeds all connections, so that the share of a node that is away goes to the others.
pub struct Timetable {
    rate: Rate,
    end: Duration,
    max_request_txs: u64,
    next: u64,
}

/// The transactions of one request.
#[derive(Clone, Debug, PartialEq)]
pub struct Slot {
    pub numbers: Range<u64>,
    rate: Rate,
    claimed_at: Duration,
}

impl Slot {
    /// At a fixed rate this does not depend on when anything was really sent, so a stall shows in
    /// the latency of every transaction that it held up.
    pub fn due(&self, number: u64) -> Duration {
        match self.rate {
            Rate::PerSecond(rate) => {
                Duration::new(number / rate, (number % rate * 1_000_000_000 / rate) as u32)
            }
            Rate::Max => self.claimed_at,
        }
    }

    pub fn send_at(&self) -> Duration {
        self.due(self.numbers.end - 1)
    }

    pub fn len(&self) -> u64 {
        self.numbers.end - self.numbers.start
    }
}

fn due_before(rate: u64, time: Duration) -> u64 {
    (time.as_nanos() * u128::from(rate)).div_ceil(1_000_000_000) as u64
}

impl Timetable {
    pub fn new(rate: Rate, end: Duration, max_request_txs: u64) -> Self {
        Self { rate, end, max_request_txs, next: 0 }
    }

    /// The next slot, or all that is overdue if that is more. `None` once the run is over.
    pub fn claim(&mut self, now: Duration) -> Option<Slot> {
        let last = match self.rate {
            // What is due just before the end may be claimed just after it.
            Rate::PerSecond(rate) if now < self.end + 50 * SLOT => {
                let wanted = due_before(rate, now).max(self.next + due_before(rate, SLOT));
                wanted.min(due_before(rate, self.end))
            }
            Rate::Max if now < self.end => u64::MAX,
            _ => return None,
        };
        let numbers = self.next..last.min(self.next + self.max_request_txs);
        self.next = self.next.max(numbers.end);
        (!numbers.is_empty()).then_some(Slot { numbers, rate: self.rate, claimed_at: now })
    }

    pub fn end_at(&mut self, now: Duration) {
        self.end = self.end.min(now);
    }

    /// Transactions that fell due, but that no connection was free to take.
    pub fn unsent(&self) -> u64 {
        match self.rate {
            Rate::PerSecond(rate) => due_before(rate, self.end).saturating_sub(self.next),
            Rate::Max => 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn a_fixed_rate_offers_exactly_rate_times_duration() {
        for rate in [1, 3, 999, 50_000] {
            let mut timetable = Timetable::new(Rate::PerSecond(rate), 2 * SECOND, 1000);
            let slots: Vec<_> = std::iter::from_fn(|| timetable.claim(Duration::ZERO)).collect();
            assert_eq!(slots.iter().map(Slot::len).sum::<u64>(), 2 * rate);
            assert!(slots.iter().all(|slot| slot.send_at() < 2 * SECOND));
            assert_eq!(timetable.unsent(), 0);
        }
    }

    #[test]
    fn a_stall_does_not_move_the_schedule() {
        let mut timetable = Timetable::new(Rate::PerSecond(1000), 10 * SECOND, 2000);
        let late = timetable.claim(3 * SECOND).unwrap();
        assert_eq!((late.len(), late.due(0), late.due(1000)), (2000, Duration::ZERO, SECOND));
        assert_eq!(timetable.claim(11 * SECOND), None);
        assert_eq!(timetable.unsent(), 8000);
    }
}
