//! The piece server: it decides when peers' requests for parts of snapshots are read and sent.
//!
//! Invariants:
//! - All peers together get one rate, which is apart from that for blocks. While transactions wait
//!   for room in blocks, they get a quarter of it.
//! - Validators go first. Peers of one kind take turns.
//! - A peer has at most [`MAX_QUEUED_REQUESTS`] waiting.

use std::collections::{BTreeMap, VecDeque};

use super::{PIECE_BYTES, SnapshotKeeper, SnapshotPart};
use crate::protocol::budget::Bucket;
use crate::protocol::context::Context;
use crate::protocol::outbox::{Outbox, Wake};
use crate::protocol::{Action, Limits, LinkId, StorageAction};

/// Over what a correct peer has open.
const MAX_QUEUED_REQUESTS: usize = 32;

/// How many times its size a piece counts for while the chain is at its limit.
const BUSY_WEIGHT: u64 = 4;

#[derive(Debug)]
pub struct PieceServer {
    /// No queue is empty.
    requests: BTreeMap<LinkId, VecDeque<SnapshotPart>>,
    last_served: LinkId,
    budget: Bucket,
}

impl PieceServer {
    pub fn new(limits: &Limits) -> Self {
        // The burst covers the time between two wakes.
        let budget = Bucket::new(limits.snapshot_bytes_per_s, limits.snapshot_bytes_per_s / 20);
        Self { requests: BTreeMap::new(), last_served: LinkId(0), budget }
    }

    pub fn on_link_down(&mut self, link: LinkId) {
        self.requests.remove(&link);
    }

    pub fn on_want(&mut self, keeper: &SnapshotKeeper, link: LinkId, part: SnapshotPart) {
        if matches!(part, SnapshotPart::Piece { snapshot, .. } if !keeper.holds(&snapshot)) {
            return;
        }
        let queue = self.requests.entry(link).or_default();
        if queue.len() < MAX_QUEUED_REQUESTS && !queue.contains(&part) {
            queue.push_back(part);
        }
    }

    /// `busy` says that transactions wait for room in blocks.
    pub fn serve(&mut self, cx: &Context, busy: bool, out: &mut Outbox) {
        let turn = |link: &LinkId, last| (cx.peers.index(*link).is_none(), *link <= last, *link);
        while let Some(link) =
            self.requests.keys().copied().min_by_key(|link| turn(link, self.last_served))
        {
            let weight = PIECE_BYTES as u64 * if busy { BUSY_WEIGHT } else { 1 };
            if !self.budget.admit(cx.now(), weight) {
                return out.wake_after(Wake::Pieces, cx.now(), Wake::REPAIR_PERIOD);
            }
            self.last_served = link;
            if let Some(part) = self.requests.get_mut(&link).and_then(VecDeque::pop_front) {
                out.act(Action::Storage(StorageAction::ServeSnapshot { link, part }));
            }
            self.requests.retain(|_, queue| !queue.is_empty());
        }
    }
}
