//! Emulates a wide-area network over loopback, with the simulator's model.
//!
//! A frame leaves once its flow and the host's uplink have each had the time to carry it. The
//! receiver reads no faster than its downlink, and holds each frame for half a round trip. Flows
//! book a host's line one frame at a time, so they share it evenly. Control messages use up the
//! lines but do not wait for them, as under fair queueing.

use std::cell::Cell;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::lock;
use super::pace::{Pace, sleep_until, time_for};
use crate::chain::NodeId;
use crate::node::config;
use crate::node::queue::{self, Receiver, Sender};
use crate::protocol::Lane;

/// Small, so that a full downlink soon slows the sender, as it would on a real path.
pub const RECEIVE_BUFFER_BYTES: usize = 128 * 1024;

/// A busy shard runs late. Lines may make up for this much of that, so that their rates hold.
const CATCH_UP: Duration = Duration::from_millis(20);

/// Far more frames than a flow has on the way in half a round trip.
const FRAMES_IN_FLIGHT: [usize; 2] = [4096, 512];

const BYTES_PER_MBIT: u64 = 125_000;

pub struct Wan {
    config: config::Wan,
    uplink: Mutex<Pace>,
    downlink: Mutex<Pace>,
}

/// Bytes, and when they are due at the far end.
type Arrival = (Instant, Bytes);

/// Both directions of one connection, as this end sees them.
pub struct Flow<'a> {
    wan: &'a Wan,
    lane: Lane,
    delay: Duration,
    bytes_per_s: u64,
    free_at: Cell<Instant>,
    in_flight: (Sender<Arrival>, Receiver<Arrival>),
}

impl Wan {
    pub fn new(config: config::Wan) -> Self {
        Self { config, uplink: Mutex::default(), downlink: Mutex::default() }
    }

    /// A peer with no listed round trip is next door.
    pub fn flow(&self, peer: &NodeId, lane: Lane) -> Flow<'_> {
        let rtt_us = u64::from(self.config.rtt_us.get(peer).copied().unwrap_or(0));
        let window_limit = u64::from(self.config.kappa) * BYTES_PER_MBIT * 1000 / rtt_us.max(1);
        Flow {
            wan: self,
            lane,
            delay: Duration::from_micros(rtt_us / 2),
            bytes_per_s: window_limit.min(u64::from(self.config.flow_mbit_s) * BYTES_PER_MBIT),
            free_at: Cell::new(Instant::now()),
            in_flight: queue::bounded(FRAMES_IN_FLIGHT[usize::from(lane == Lane::Bulk)]),
        }
    }

    fn host_time(&self, bytes: usize) -> Duration {
        time_for(bytes, u64::from(self.config.host_mbit_s) * BYTES_PER_MBIT)
    }
}

impl Flow<'_> {
    /// Waits until the last byte of a frame would have left the host.
    pub async fn depart(&self, bytes: usize, queued_at: Instant) {
        sleep_until(self.book_departure(bytes, queued_at, Instant::now())).await;
    }

    fn book_departure(&self, bytes: usize, queued_at: Instant, now: Instant) -> Instant {
        let start = self.free_at.get().max(queued_at).max(now - CATCH_UP);
        let host_time = self.wan.host_time(bytes);
        let host_done = lock(&self.wan.uplink).book(start, host_time) + host_time;
        let flow_done = start + time_for(bytes, self.bytes_per_s);
        self.free_at.set(if self.lane == Lane::Bulk {
            flow_done.max(host_done)
        } else {
            flow_done
        });
        self.free_at.get()
    }

    /// Starts a frame on its way, once the downlink has room for it.
    pub async fn enter(&self, frame: Bytes) {
        let now = Instant::now();
        let turn = lock(&self.wan.downlink).book(now - CATCH_UP, self.wan.host_time(frame.len()));
        let start = if self.lane == Lane::Bulk { turn.max(now) } else { now };
        drop(self.in_flight.0.send((start + self.delay, frame)).await);
        sleep_until(start).await;
    }

    pub async fn arrival(&self) -> Bytes {
        let Some((due, frame)) = self.in_flight.1.recv().await else {
            return std::future::pending().await;
        };
        sleep_until(due).await;
        frame
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The Mbit/s of each of `count` flows that always have a frame to send, over one second.
    fn rates(rtt_us: u32, count: usize) -> Vec<u64> {
        let peer = NodeId([1; 32]);
        let wan = Wan::new(config::Wan::new([(peer, rtt_us)].into()));
        let flows: Vec<_> = (0..count).map(|_| wan.flow(&peer, Lane::Bulk)).collect();
        let start = Instant::now();
        let (mut ready_at, mut sent) = (vec![start; count], vec![0; count]);
        let end = start + Duration::from_secs(1);
        while let Some(i) = (0..count).filter(|i| ready_at[*i] < end).min_by_key(|i| ready_at[*i]) {
            ready_at[i] = flows[i].book_departure(12_500, start, ready_at[i]);
            sent[i] += 12_500;
        }
        sent.into_iter().map(|bytes| bytes / BYTES_PER_MBIT).collect()
    }

    #[test]
    fn a_flow_gets_the_lesser_of_its_cap_and_its_share_of_the_host() {
        assert_eq!(rates(200_000, 2), [100, 100]);
        assert_eq!(rates(5_000, 1), [750]);
        assert_eq!(rates(50_000, 3), [250, 250, 250]);
    }
}
