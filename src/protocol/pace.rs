//! How many bytes the network can take: in flight, and in one block.
//!
//! The *window*, the bytes to keep in flight, is the rate at which blocks commit times a target
//! latency. While blocks commit sooner than that, the rate grows. Once the links are full, more bytes
//! only queue, so the latency settles at the target. Every node measures the same commits, so all
//! proposers arrive at about the same pace.
//!
//! Invariants:
//! - The genesis's limits are ceilings on all that is chosen here.
//! - A time with little to send does not lower the rate.

use std::collections::VecDeque;
use std::time::Duration;

use super::Moment;
use super::context::Chain;
use super::time::{micros, millis};

/// In bytes a second: where a node starts, and the least that it ever assumes.
const FIRST_RATE: f64 = 2e6;
const LEAST_RATE: f64 = 5e4;

/// A block carries this long's worth of the rate. Larger ones would only queue longer at each relay.
const SHORTEST_BLOCK_TIME: Duration = Duration::from_millis(55);
const LONGEST_BLOCK_TIME: Duration = Duration::from_millis(500);

/// It carries this much more, unless that takes long, to be worth a height's signatures and syncs, and at least this much for
/// each validator, whose votes take a few kB of every link.
const BYTES_PER_HEIGHT: f64 = 700_000.0;
const MOST_TIME_PER_HEIGHT: Duration = Duration::from_millis(170);
const BYTES_PER_VALIDATOR: f64 = 18_000.0;

/// Half a batch, since blocks are filled by whole ones.
const ROUNDING_BYTES: f64 = 128_000.0;

/// The target latency: a block and its votes travel, queue behind other blocks, and are worked on.
const QUEUED_BLOCKS: u32 = 3;
const WORK_TIME: Duration = Duration::from_millis(240);

/// On full lines, most chunks wait for at least this much of a block's time.
const FULL_WAIT: f64 = 0.9;

/// How far the target stretches while the lines have room, and while the rate is first being found.
const MOST_STRETCH: f64 = 2.0;
const SEARCH_STRETCH: f64 = 1.25;

/// The share of the way to a measured rate that one window of commits moves the estimate.
const GAIN: f64 = 0.3;
const SEARCH_GAIN: f64 = 3.0;

/// Blocks commit at most this much faster than they came. A burst after a stall shows no real rate.
const MOST_SPEEDUP: f64 = 1.25;

/// Beyond this many windows in flight, a proposer waits for a commit.
const MOST_WINDOWS: f64 = 1.5;

/// A light load goes in blocks of this share of the most that takes the shortest paths.
const SMALL_BLOCK_FILL: f64 = 0.875;
/// However light the load, a lap of the ring takes at most this many of a commit's travel times. A
/// ring of fewer places than the next is paced like one of that many.
const TRAVEL_TIMES_PER_LAP: u32 = 2;
const LEAST_PLACES: u32 = 7;
/// How long the load is averaged over.
const LOAD_SPAN_S: f64 = 1.0;

/// Over the number of commits in any block's time in the pipeline.
const REMEMBERED_COMMITS: usize = 512;

#[derive(Debug)]
pub struct Pace {
    /// What the network has shown that it can commit, in bytes a second.
    rate: f64,
    /// What it has lately committed, in bytes a second.
    load: f64,
    /// Until the rate stops growing: its best so far, and when that last grew by a quarter.
    search: Option<(f64, Moment)>,
    /// From a header's arrival to its commit, smoothed.
    latency: Duration,
    /// How long blocks wait for the downlink or the disk of the median validator nearby.
    usual_wait: Duration,
    commits: VecDeque<Commit>,
}

#[derive(Clone, Copy, Debug)]
struct Commit {
    seen_at: Moment,
    at: Moment,
    bytes: u32,
}

impl Default for Pace {
    fn default() -> Self {
        Self {
            rate: FIRST_RATE,
            load: 0.0,
            search: Some((0.0, Moment(0))),
            latency: Duration::from_millis(500),
            usual_wait: Duration::ZERO,
            commits: VecDeque::new(),
        }
    }
}

impl Pace {
    pub fn bytes_per_s(&self) -> f64 {
        self.rate
    }

    fn time_per_height(&self) -> Duration {
        Duration::from_secs_f64(BYTES_PER_HEIGHT / self.rate).min(MOST_TIME_PER_HEIGHT)
    }

    /// The time between two blocks under full load.
    pub fn block_time(&self, chain: &Chain) -> Duration {
        let vote_bytes = chain.epoch().plan.ring().len() as f64 * BYTES_PER_VALIDATOR;
        let for_votes = Duration::from_secs_f64(vote_bytes / self.rate);
        let time = for_votes.max(SHORTEST_BLOCK_TIME + self.time_per_height());
        time.min(LONGEST_BLOCK_TIME).max(chain.min_block_gap())
    }

    /// Above 1 while most validators' lines have room.
    pub fn room(&self, chain: &Chain) -> f64 {
        FULL_WAIT * self.block_time(chain).div_duration_f64(self.usual_wait)
    }

    /// While most lines have room, it is loss or a few slow relays that hold blocks up. Sending less
    /// would not help, so the target stretches, though not as far as the tree timer.
    fn target_latency(&self, chain: &Chain) -> Duration {
        // The block goes down its trees, and two votes go the direct way.
        let plan = &chain.epoch().plan;
        let travel = micros(plan.reach_us()) + micros(plan.diameter_us());
        let block_time = self.block_time(chain);
        // Slow lines leave a block few chunks, which spread less evenly over the trees.
        let uneven =
            block_time.saturating_sub(2 * SHORTEST_BLOCK_TIME).max(self.time_per_height()) * 3;
        let usual = travel + block_time * QUEUED_BLOCKS + uneven + WORK_TIME;

        let stretch = self.search.map_or(self.room(chain).powi(2), |_| SEARCH_STRETCH);
        let longest = millis(chain.params().consensus.tree_timer_ms) * 2 / 3;
        usual.mul_f64(stretch.clamp(1.0, MOST_STRETCH)).min(longest).max(usual)
    }

    /// How long a block may take on its trees: the tree timer, unless the lines are so slow that blocks
    /// are meant to take longer, and do.
    pub fn tree_time(&self, chain: &Chain) -> Duration {
        let timer = millis(chain.params().consensus.tree_timer_ms);
        timer.max(self.latency.min(self.target_latency(chain)) * 3 / 2)
    }

    pub fn outlasts_tree_timer(&self, chain: &Chain) -> bool {
        self.tree_time(chain) > millis(chain.params().consensus.tree_timer_ms)
    }

    fn window_bytes(&self, chain: &Chain) -> f64 {
        self.rate * self.target_latency(chain).as_secs_f64()
    }

    /// The rate that keeps the window in flight.
    fn sending_rate(&self, chain: &Chain) -> f64 {
        self.window_bytes(chain) / self.latency.as_secs_f64().max(0.001)
    }

    /// The transaction bytes to put in a block. Few heights in flight call for larger blocks.
    pub fn block_bytes(&self, chain: &Chain) -> usize {
        let params = &chain.params().consensus;
        if !params.pacing {
            return params.max_block_bytes as usize;
        }
        let timely = self.sending_rate(chain) * self.block_time(chain).as_secs_f64();
        let bytes = timely.max(self.window_bytes(chain) / f64::from(params.window));
        ((bytes + ROUNDING_BYTES) as usize).min(params.max_block_bytes as usize)
    }

    /// How long after a parent of `parent_bytes` to propose, or `None` to wait for a commit. Blocks
    /// in a burst would collide at the relays, so they are spaced: at the sending rate while the
    /// window is in flight, closer below it and wider above.
    pub fn gap(&self, chain: &Chain, in_flight_bytes: u64, parent_bytes: u32) -> Option<Duration> {
        let windows = in_flight_bytes as f64 / self.window_bytes(chain);
        let gap_s = windows * f64::from(parent_bytes) / self.sending_rate(chain);
        (windows < MOST_WINDOWS)
            .then(|| Duration::from_secs_f64(gap_s).min(2 * self.block_time(chain)))
    }

    /// The least time between blocks that are under half full. Each height costs signatures and
    /// syncs, so a light load goes in few, except in a long ring, where a transaction waits several
    /// turns for a neighbour's. Going by the parent's size would make large and small blocks alternate.
    pub fn small_block_gap(&self, chain: &Chain) -> Duration {
        let (params, plan) = (&chain.params().consensus, &chain.epoch().plan);
        if !params.pacing {
            return chain.min_block_gap();
        }
        let places = LEAST_PLACES.max(plan.ring().len() as u32);
        let longest = chain.commit_travel_time() * TRAVEL_TIMES_PER_LAP / places;
        let bytes = f64::from(plan.small_block_bytes().min(params.max_block_bytes / 2));
        let to_fill = Duration::from_secs_f64(bytes * SMALL_BLOCK_FILL / self.load.max(1.0));
        to_fill.min(longest).clamp(chain.min_block_gap(), millis(params.heartbeat_ms))
    }

    /// A block of `bytes` has committed, whose header came at `seen_at`.
    pub fn on_commit(&mut self, chain: &Chain, seen_at: Moment, bytes: u32) {
        let since = self.commits.back().map_or(Duration::ZERO, |last| seen_at - last.seen_at);
        self.load =
            (self.load * LOAD_SPAN_S + f64::from(bytes)) / (LOAD_SPAN_S + since.as_secs_f64());
        if self.commits.len() == REMEMBERED_COMMITS {
            self.commits.pop_front();
        }
        self.commits.push_back(Commit { seen_at, at: chain.now(), bytes });
        let meanwhile = self.commits.iter().rev().take_while(|it| it.at >= seen_at);
        let in_flight: f64 = meanwhile.clone().map(|it| f64::from(it.bytes)).sum();
        let came_in = meanwhile.last().map_or(Duration::ZERO, |oldest| seen_at - oldest.seen_at);
        let (latency, target) =
            ((chain.now() - seen_at).max(millis(1)), self.target_latency(chain));
        let sample = in_flight / latency.max(came_in.div_f64(MOST_SPEEDUP)).as_secs_f64();
        // A low rate says nothing of the network if there was little to send.
        let pressed = in_flight > self.window_bytes(chain) / 2.0;
        if let Some((best, grew_at)) = &mut self.search {
            if sample > *best * 1.25 || !pressed {
                (*best, *grew_at) = (sample.max(*best), chain.now());
            } else if chain.now() - *grew_at > self.latency * 3 / 2 {
                self.search = None;
            }
        }
        if pressed || sample > self.rate {
            // Far from the target, the network has changed.
            let gain = if sample > self.rate && (self.search.is_some() || latency < target / 2) {
                SEARCH_GAIN
            } else if latency > target * 3 / 2 {
                1.0
            } else {
                GAIN
            };
            let weight = (gain * f64::from(bytes) / in_flight).min(0.5);
            self.rate = (self.rate + (sample - self.rate) * weight).max(LEAST_RATE);
        }
        self.latency = (self.latency * 7 + latency.min(2 * target)) / 8;
    }

    pub fn on_usual_wait(&mut self, wait: Duration) {
        self.usual_wait = wait;
    }

    pub fn assert_invariants(&self, chain: &Chain) {
        assert!(self.rate.is_finite() && self.rate >= LEAST_RATE);
        assert!(self.block_bytes(chain) <= chain.params().consensus.max_block_bytes as usize);
    }
}
