//! How fast the chain has run lately.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::time::{Duration, Instant, SystemTime};

use crate::node::rpc::diagnosis::Pace;
use crate::node::storage::ExecutedBlock;

const WINDOW: Duration = Duration::from_secs(10);

/// A node that syncs executes more than this in the window, which then gets shorter.
const MAX_SAMPLES: usize = 20_000;

struct Sample {
    at: Instant,
    txs: u32,
    latency: Duration,
}

pub struct PaceMeter {
    started_at: Instant,
    samples: RefCell<VecDeque<Sample>>,
}

impl PaceMeter {
    pub fn new(now: Instant) -> Self {
        Self { started_at: now, samples: RefCell::default() }
    }

    pub fn count(&self, block: &ExecutedBlock) {
        let committed =
            block.committed_at.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let latency = committed.saturating_sub(Duration::from_millis(block.header.time_ms));
        let txs = block.header.tx_count - block.results.duplicates();
        self.keep(Sample { at: Instant::now(), txs, latency });
    }

    fn keep(&self, sample: Sample) {
        let mut samples = self.samples.borrow_mut();
        while samples.len() >= MAX_SAMPLES
            || samples.front().is_some_and(|oldest| sample.at - oldest.at > WINDOW)
        {
            samples.pop_front();
        }
        samples.push_back(sample);
    }

    pub fn read(&self, now: Instant) -> Pace {
        let samples = self.samples.borrow();
        let from = if samples.len() == MAX_SAMPLES { samples[0].at } else { self.started_at };
        let seconds = (now - from).clamp(Duration::from_millis(1), WINDOW).as_secs_f64();
        let recent = || samples.iter().filter(|sample| now - sample.at <= WINDOW);
        let mut latencies: Vec<_> = recent().map(|sample| sample.latency).collect();
        latencies.sort_unstable();
        Pace {
            blocks_per_s: latencies.len() as f64 / seconds,
            tps: recent().map(|sample| f64::from(sample.txs)).fold(0.0, |a, b| a + b) / seconds,
            latency_ms: latencies.get(latencies.len() / 2).map(|it| it.as_micros() as f64 / 1000.0),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pace_covers_the_window_or_the_time_since_the_start() {
        let (start, seconds) = (Instant::now(), Duration::from_secs);
        let meter = PaceMeter::new(start);
        for (at, latency_ms) in [(1, 900), (2, 10), (4, 20)] {
            let latency = Duration::from_millis(latency_ms);
            meter.keep(Sample { at: start + seconds(at), txs: 100, latency });
        }
        let pace = |blocks_per_s, tps| Pace { blocks_per_s, tps, latency_ms: Some(20.0) };
        assert_eq!(meter.read(start + seconds(4)), pace(0.75, 75.0));
        assert_eq!(meter.read(start + seconds(13)), pace(0.1, 10.0));
        assert_eq!(meter.read(start + seconds(15)), Pace::default());
    }
}
