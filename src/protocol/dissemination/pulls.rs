//! How fast this node's pulls are answered.
//!
//! A node that is behind could ask for dozens of blocks at once. On a full downlink they would all
//! arrive late, seem lost, and be asked for again. So it asks for about a second's worth, oldest
//! first, and gives a source as long as others have needed.

use std::collections::VecDeque;
use std::time::Duration;

use crate::protocol::quantile::median;

const REMEMBERED: usize = 15;

/// So that many small blocks take few round trips.
const LEAST_WINDOW_BYTES: usize = 2_000_000;

#[derive(Debug, Default)]
pub struct PullPace {
    /// The bytes of new chunks in each of the last ticks, which span the longest round trips.
    received: [usize; 4],
    /// From the first request for a stripe until it was whole, latest first.
    times: VecDeque<Duration>,
}

impl PullPace {
    pub fn on_new_chunk(&mut self, bytes: usize) {
        self.received[0] += bytes;
    }

    pub fn on_answered(&mut self, took: Duration) {
        self.times.truncate(REMEMBERED - 1);
        self.times.push_front(took);
    }

    /// Old times fade, so that they do not outlast what caused them.
    pub fn on_tick(&mut self) {
        self.received.rotate_right(1);
        self.received[0] = 0;
        self.times.pop_back();
    }

    /// How many bytes of decided blocks may be awaited at once.
    pub fn window_bytes(&self) -> usize {
        self.received.iter().map(|bytes| 2 * bytes).fold(LEAST_WINDOW_BYTES, usize::max)
    }

    /// The median, so that a faulty source cannot buy itself time.
    pub fn usual_time(&self) -> Duration {
        median(self.times.clone().into()).unwrap_or_default()
    }
}
