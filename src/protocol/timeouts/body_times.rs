//! How long bodies have lately taken to arrive here.

use std::collections::VecDeque;
use std::time::Duration;

use crate::chain::ValidatorIndex;
use crate::protocol::quantile::median;

/// How many authors' latest blocks are remembered, and how many it takes to tell what is usual.
const AUTHORS: usize = 16;
const MIN_AUTHORS: usize = 2;

const LONGEST_GUESS: Duration = Duration::from_secs(1);

#[derive(Debug)]
struct Sample {
    author: ValidatorIndex,
    bytes: u32,
    took: Duration,
}

/// Each author counts once, so slow ones cannot set the standard by proposing often.
#[derive(Debug, Default)]
pub struct BodyTimes(VecDeque<Sample>);

impl BodyTimes {
    /// `took` runs from the header's arrival.
    pub fn record(&mut self, author: ValidatorIndex, bytes: u32, took: Duration) {
        self.0.retain(|sample| sample.author != author);
        self.0.push_front(Sample { author, bytes, took });
        self.0.truncate(AUTHORS);
    }

    /// The median among other authors' bodies of at least half this size. Without such bodies it
    /// assumes 32 Mbit/s, up to a limit, since the author chooses the size.
    pub fn usual(&self, author: ValidatorIndex, bytes: u32) -> Duration {
        let alike = self.0.iter().filter(|it| it.author != author && it.bytes >= bytes / 2);
        let times: Vec<Duration> = alike.map(|sample| sample.took).collect();
        if times.len() < MIN_AUTHORS {
            return Duration::from_micros(u64::from(bytes) / 4).min(LONGEST_GUESS);
        }
        median(times).unwrap_or_default()
    }
}
