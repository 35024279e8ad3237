//! Ways to wait on the shard. Each may be abandoned at any moment without leaving anything behind.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use futures_lite::future;
use glommio::timer::Timer;

/// `None` if `deadline` passes first. Work that is ready wins, however late.
pub async fn until<T>(deadline: Instant, work: impl Future<Output = T>) -> Option<T> {
    future::or(async { Some(work.await) }, async {
        Timer::new(deadline.saturating_duration_since(Instant::now())).await;
        None
    })
    .await
}

/// Wakes all who wait, oldest first.
#[derive(Default)]
pub struct Signal {
    tickets: Cell<u64>,
    waiting: RefCell<BTreeMap<u64, Option<Waker>>>,
}

struct Ticket<'a>(&'a Signal, u64);

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.0.waiting.borrow_mut().remove(&self.1);
    }
}

impl Signal {
    pub fn raise(&self) {
        self.waiting.take().into_values().flatten().for_each(Waker::wake);
    }

    /// Waits for the first raise after its first poll.
    pub async fn next(&self) {
        let ticket = Ticket(self, self.tickets.replace(self.tickets.get() + 1));
        self.waiting.borrow_mut().insert(ticket.1, None);
        future::poll_fn(|context| match self.waiting.borrow_mut().get_mut(&ticket.1) {
            Some(waker) => {
                *waker = Some(context.waker().clone());
                Poll::Pending
            }
            None => Poll::Ready(()),
        })
        .await;
    }

    /// Tries `attempt` now and after each raise, until it gives something.
    pub async fn when<T>(&self, mut attempt: impl FnMut() -> Option<T>) -> T {
        loop {
            if let Some(value) = attempt() {
                return value;
            }
            self.next().await;
        }
    }
}

/// How much longer a client may keep the node waiting in the middle of a transfer. Each byte
/// transferred adds some time, so a very slow client runs out just as a stalled one does.
#[derive(Clone, Copy)]
pub struct TimeAllowance(Duration);

impl TimeAllowance {
    pub const FULL: Self = Self(Duration::from_secs(20));

    /// The time that one byte earns: a client must keep up 50 kB/s.
    const PER_BYTE: Duration = Duration::from_micros(20);

    pub fn left(self) -> Duration {
        self.0
    }

    pub fn account(&mut self, waited: Duration, moved_bytes: usize) {
        let earned = Self::PER_BYTE * u32::try_from(moved_bytes).unwrap_or(u32::MAX);
        self.0 = (self.0.saturating_sub(waited) + earned).min(Self::FULL.0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trickle_runs_out_of_time_and_a_modest_rate_does_not() {
        let after_a_minute = |bytes_per_s| {
            let mut allowance = TimeAllowance::FULL;
            (0..60).for_each(|_| allowance.account(Duration::from_secs(1), bytes_per_s));
            allowance.left()
        };
        assert!(after_a_minute(10_000) < Duration::from_secs(1));
        assert_eq!(after_a_minute(50_000), TimeAllowance::FULL.left());
    }

    #[test]
    fn a_signal_wakes_those_who_wait_and_forgets_those_who_left() {
        let signal = Signal::default();
        let (mut stays, mut leaves) = (Box::pin(signal.next()), Box::pin(signal.next()));
        assert!(future::block_on(future::poll_once(&mut stays)).is_none());
        assert!(future::block_on(future::poll_once(&mut leaves)).is_none());
        drop(leaves);
        assert_eq!(signal.waiting.borrow().len(), 1);
        signal.raise();
        assert!(future::block_on(future::poll_once(stays)).is_some());
    }
}
