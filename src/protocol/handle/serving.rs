//! Answering peers' requests for chunks, headers and commits, within each peer's rate.

use std::sync::Arc;
use std::time::Duration;

use super::{Outcome, cost};
use crate::chain::{BlockId, ChunkSet, Height, chunk_bytes};
use crate::protocol::state::bucket::Bucket;
use crate::protocol::state::timers::Wake;
use crate::protocol::{Action, Control, LinkId, Part, Replica, StorageAction};

/// Over what a correct peer has open: a commit and every stripe at each height of its window.
const MAX_QUEUED_REQUESTS: usize = 1024;

/// How many of one peer's requests the block log works on at a time.
const MAX_READS: usize = 4;

/// What any request counts for, however little it brings.
const REQUEST_BYTES: u64 = 16_384;

impl Replica {
    pub(super) fn on_want(
        &mut self,
        link: LinkId,
        height: Height,
        block: BlockId,
        chunks: ChunkSet,
    ) -> Outcome {
        if height > self.committed() && self.blocks.get(&block).is_none() {
            return Outcome::TooEarly;
        }
        self.enqueue(link, height, Part::Chunks { block, chunks });
        Outcome::Done
    }

    pub(super) fn on_want_commit(&mut self, link: LinkId, height: Height) {
        self.enqueue(link, height, Part::Commit);
    }

    pub(super) fn on_want_header(&mut self, link: LinkId, id: BlockId) {
        if self.affords(link, cost::LOOKUP)
            && let Some(block) = self.blocks.get(&id)
        {
            self.send(link, Control::Header(Arc::clone(&block.header)));
        }
    }

    pub(in crate::protocol) fn on_served(&mut self, link: LinkId, bytes: usize) {
        if let Some(peer) = self.peers.get_mut(link) {
            peer.reads = peer.reads.saturating_sub(1);
        }
        self.charge(link, bytes as u64);
        self.serve(link);
    }

    fn enqueue(&mut self, link: LinkId, height: Height, part: Part) {
        if let Some(peer) = self.peers.get_mut(link)
            && peer.requests.len() < MAX_QUEUED_REQUESTS
            && !peer.requests.contains(&(height, part))
        {
            peer.requests.push_back((height, part));
            if self.serve(link) {
                self.arm(Wake::Repair, Duration::from_millis(10));
            }
        }
    }

    /// Returns whether any requests are left waiting.
    pub(super) fn serve_requests(&mut self) -> bool {
        let mut links = self.peers.links_where(|peer| !peer.requests.is_empty());
        self.rng.shuffle(&mut links);
        links.into_iter().filter(|link| self.serve(*link)).count() > 0
    }

    /// Returns whether any of this peer's requests are left waiting.
    fn serve(&mut self, link: LinkId) -> bool {
        let now = self.now.moment;
        while let has_room = self.payer(link).has_room(now)
            && let Some(peer) = self.peers.get_mut(link)
        {
            if !has_room || peer.reads >= MAX_READS {
                return !peer.requests.is_empty();
            }
            let Some((height, part)) = peer.requests.pop_front() else { break };
            let bytes = self.serve_from_memory(link, height, part).unwrap_or_else(|| {
                self.serve_from_log(link, height, part);
                0
            });
            self.charge(link, REQUEST_BYTES + bytes as u64);
        }
        false
    }

    /// Returns the bytes that it will take, if the block is in memory.
    fn serve_from_memory(&mut self, link: LinkId, height: Height, part: Part) -> Option<usize> {
        match part {
            Part::Commit => {
                let block = self.blocks.decided(height)?;
                let (header, certificate) =
                    (Arc::clone(&block.header), block.commit.as_ref()?.certificate());
                self.send(link, Control::Commit { header, certificate });
                Some(0)
            }
            Part::Chunks { block: id, chunks } => {
                let block = self.blocks.get_mut(&id)?;
                let (chunks, body_bytes) =
                    (chunks & block.header.all_chunks(), block.header.body_bytes as usize);
                let outlet = block.outlet(link);
                // The peer asks because they did not arrive, whatever was sent.
                (outlet.wanted, outlet.sent) = (outlet.wanted | chunks, outlet.sent - chunks);
                if block.lacks_chunks() {
                    self.look_upstream_of(link, id, chunks);
                }
                self.spread(id);
                Some((chunks.len() * chunk_bytes(body_bytes)).min(body_bytes))
            }
        }
    }

    fn serve_from_log(&mut self, link: LinkId, height: Height, part: Part) {
        if (self.earliest..=self.schedule.executed()).contains(&height)
            && let Some(peer) = self.peers.get_mut(link)
        {
            peer.reads += 1;
            self.act(Action::Storage(StorageAction::Serve { link, height, part }));
        }
    }

    fn charge(&mut self, link: LinkId, bytes: u64) {
        let now = self.now.moment;
        self.payer(link).charge(now, bytes);
    }

    /// Reads that end after their peer has hung up go to the strangers' account.
    fn payer(&mut self, link: LinkId) -> &mut Bucket {
        let validator = self.peers.get_mut(link).filter(|peer| peer.index.is_some());
        validator.map_or(&mut self.serving_strangers, |peer| &mut peer.budgets.serving)
    }
}
