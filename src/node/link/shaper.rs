//! Keeps this host's chunks from overflowing the queue beyond it.
//!
//! Each connection has its own congestion window, and a block sets them all off at once. The queue
//! that enforces the host's rate then drops chunks and votes alike, and each loss costs a round trip.
//! So while several links lose packets, chunks leave at a limited rate, and wait here, where votes
//! pass them. The limit falls until the losses stop, and then rises ever faster. It never falls
//! below what the host has been sending, so losses that have another cause cost little.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::pace::Pace;
use crate::protocol::LinkId;

/// How often the limit changes: time for a change to show on the longest links.
const PERIOD: Duration = Duration::from_millis(500);

/// Fewer losses than this share of the bytes, or than this many packets, are taken for chance.
const CHANCE_SHARE: f64 = 0.004;
const CHANCE_PACKETS: u32 = 2;

const DECREASE: f64 = 0.8;
const INCREASE: f64 = 0.002;

/// The limit's least and greatest ratio to the mean rate. Above the last, there is none.
const HEADROOM: f64 = 1.2;
const UNLIMITED_HEADROOM: f64 = 8.0;

/// What may leave at once after a pause.
const BURST_BYTES: f64 = 128_000.0;
const BURST: Duration = Duration::from_millis(5);

#[derive(Debug)]
pub struct Shaper {
    /// In bytes a second.
    limit: Option<f64>,
    mean_rate: f64,
    calm_periods: u32,
    pace: Pace,
    period_from: Instant,
    sent_bytes: usize,
    /// Each link's packets and bytes that were sent again in this period.
    resent: BTreeMap<LinkId, (u32, u64)>,
}

impl Shaper {
    pub fn new(now: Instant) -> Self {
        Self {
            limit: None,
            mean_rate: 0.0,
            calm_periods: 0,
            pace: Pace::default(),
            period_from: now,
            sent_bytes: 0,
            resent: BTreeMap::new(),
        }
    }

    pub fn on_resent(&mut self, link: LinkId, packets: u32, packet_bytes: u32) {
        let resent = self.resent.entry(link).or_default();
        *resent = (resent.0 + packets, resent.1 + u64::from(packets) * u64::from(packet_bytes));
    }

    /// When these bytes may leave; `None` while there is no limit.
    pub fn book(&mut self, now: Instant, bytes: usize) -> Option<Instant> {
        if now - self.period_from >= PERIOD {
            self.end_period(now);
        }
        self.sent_bytes += bytes;
        let limit = self.limit?;
        let burst = BURST.max(Duration::from_secs_f64(BURST_BYTES / limit));
        Some(self.pace.book(now - burst, Duration::from_secs_f64(bytes as f64 / limit)))
    }

    fn end_period(&mut self, now: Instant) {
        let sent_bytes = std::mem::take(&mut self.sent_bytes) as f64;
        let rate = sent_bytes / (now - self.period_from).as_secs_f64();
        self.mean_rate += (rate - self.mean_rate) / if rate > self.mean_rate { 2.0 } else { 3.0 };
        self.period_from = now;
        // The link that lost most may lead to a slow host.
        let mut resent: Vec<_> = std::mem::take(&mut self.resent).into_values().collect();
        resent.sort_unstable();
        resent.pop();
        let (packets, bytes) = resent.iter().fold((0, 0), |sum, it| (sum.0 + it.0, sum.1 + it.1));
        let mean_rate = self.mean_rate.max(BURST_BYTES);
        if packets >= CHANCE_PACKETS && bytes as f64 > sent_bytes * CHANCE_SHARE {
            // Under a light load the line's rate is far above the mean, so the search starts there.
            let before = self.limit.unwrap_or(f64::MAX).min(UNLIMITED_HEADROOM * mean_rate);
            self.limit = Some((before * DECREASE).max(HEADROOM * mean_rate));
            self.calm_periods = 0;
        } else {
            self.calm_periods = self.calm_periods.saturating_add(1);
            let raised = self.limit.map(|it| it * (1.0 + INCREASE * f64::from(self.calm_periods)));
            self.limit = raised
                .map(|it| it.max(HEADROOM * mean_rate))
                .filter(|limit| *limit < UNLIMITED_HEADROOM * mean_rate);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MB: f64 = 1e6;

    /// Sends 8 MB/s for some periods, in each of which these links lose ten packets.
    fn limit_after(shaper: &mut Shaper, periods: u32, lossy_links: u64) -> Option<f64> {
        for _ in 0..periods {
            (0..lossy_links).for_each(|link| shaper.on_resent(LinkId(link), 10, 8448));
            shaper.book(shaper.period_from + PERIOD, 4_000_000);
        }
        shaper.limit
    }

    #[test]
    fn losses_on_one_link_set_no_limit() {
        assert_eq!(limit_after(&mut Shaper::new(Instant::now()), 20, 1), None);
    }

    #[test]
    fn the_limit_stays_above_the_mean_rate_and_ends_after_the_losses() {
        let mut shaper = Shaper::new(Instant::now());
        let least = limit_after(&mut shaper, 40, 3).unwrap();
        assert!((9.0 * MB..10.0 * MB).contains(&least), "{least}");
        assert!(limit_after(&mut shaper, 4, 0).unwrap() < 1.05 * least);
        assert_eq!(limit_after(&mut shaper, 60, 0), None);
    }

    #[test]
    fn one_lossy_period_leaves_room_for_bursts() {
        let mut shaper = Shaper::new(Instant::now());
        limit_after(&mut shaper, 10, 0);
        assert!(limit_after(&mut shaper, 1, 3).unwrap() > 40.0 * MB);
    }

    #[test]
    fn chunks_beyond_a_burst_leave_at_the_limit() {
        let now = Instant::now();
        let mut shaper = Shaper { limit: Some(6.4 * MB), ..Shaper::new(now) };
        let waits_ms = [0; 5].map(|_| (shaper.book(now, 64_000).unwrap() - now).as_millis());
        assert_eq!(waits_ms, [0, 0, 0, 10, 20]);
    }
}
