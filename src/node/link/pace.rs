//! A rate limiter: each use books a span of time, after the spans booked before it.

use std::time::{Duration, Instant};

#[derive(Debug, Default)]
pub struct Pace {
    free_at: Option<Instant>,
}

impl Pace {
    /// Books the first gap of `length` from `earliest` on, and returns its start.
    /// An `earliest` in the past allows a burst.
    pub fn book(&mut self, earliest: Instant, length: Duration) -> Instant {
        let start = self.free_at.map_or(earliest, |free_at| free_at.max(earliest));
        self.free_at = Some(start + length);
        start
    }

    pub fn is_free(&self, at: Instant) -> bool {
        self.free_at.is_none_or(|free_at| free_at <= at)
    }
}

pub fn time_for(bytes: usize, bytes_per_s: u64) -> Duration {
    Duration::from_secs_f64(bytes as f64 / bytes_per_s as f64)
}

pub async fn sleep_until(moment: Instant) {
    if let Some(span) = moment.checked_duration_since(Instant::now()) {
        glommio::timer::sleep(span).await;
    }
}
