//! Pulling the chunks that do not come by themselves.
//!
//! Each stripe of each block has one source at a time, so a pull rarely brings a second copy. With
//! `fast_repair`, a source is replaced at once if its link is down, and after a few round trips if
//! it stalls while a neighbour has the block. Without, pulls wait for an IHAVE or the tree timer.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::chain::{Bitmap, BlockId, ChunkSet, chunk_bytes};
use crate::protocol::state::blocks::{Block, Source};
use crate::protocol::state::peers::PeerState;
use crate::protocol::state::timers::Wake;
use crate::protocol::time::millis;
use crate::protocol::{Control, LinkId, Replica};
use crate::topology::scramble;

const TICK: Duration = Duration::from_millis(25);

/// How many blocks' worth may be pulled from one peer at a time. Its queue holds twice that.
const PULLED_BLOCKS: usize = 2;

/// Chance of up to this much is added to each candidate's cost, so that orphans spread out.
const SPREAD_US: u64 = 20_000;

/// The bytes being pulled from each peer.
type Pulls = BTreeMap<LinkId, usize>;

/// Why a stripe needs another source.
#[derive(PartialEq, Eq)]
enum Failure {
    /// Its tree has left it with none that is up.
    Orphaned,
    Late,
}

fn missing_bytes(block: &Block, source: &Source) -> usize {
    let body_bytes = block.header.body_bytes as usize;
    ((source.chunks - block.have).len() * chunk_bytes(body_bytes)).min(body_bytes)
}

impl Replica {
    pub(super) fn on_repair_tick(&mut self) {
        let lacking =
            || self.blocks.from(self.consensus.head().height).filter(|block| block.lacks_chunks());
        let mut pulls = Pulls::new();
        for block in lacking() {
            for source in block.sources.iter().filter(|source| source.from != source.parent) {
                if let Some(link) = source.from {
                    *pulls.entry(link).or_default() += missing_bytes(block, source);
                }
            }
        }
        let blocks: Vec<(BlockId, usize)> =
            lacking().map(|block| (block.header.id(), block.sources.len())).collect();
        for &(id, stripes) in &blocks {
            for stripe in 0..stripes {
                self.repair(id, stripe, &mut pulls);
            }
        }
        if self.request_commits() | self.serve_requests() | !blocks.is_empty() {
            self.arm(Wake::Repair, TICK);
        }
    }

    fn repair(&mut self, id: BlockId, stripe: usize, pulls: &mut Pulls) {
        let seed = self.rng.u64(..);
        let Some(link) =
            self.blocks.get(&id).and_then(|block| self.substitute(block, stripe, pulls, seed))
        else {
            return;
        };
        let now = self.now.moment;
        let Some(peer) = self.peers.get(link) else { return };
        let deadline = now + self.patience().max(self.tree_delay) + peer.round_trip();
        let Some(block) = self.blocks.get_mut(&id) else { return };
        *pulls.entry(link).or_default() += missing_bytes(block, &block.sources[stripe]);
        let source = &mut block.sources[stripe];
        *source.tries.entry(peer.id).or_default() += 1;
        (source.from, source.since, source.deadline) = (Some(link), now, deadline);
        let want = Control::Want {
            height: block.header.height,
            block: id,
            chunks: source.chunks - block.have,
        };
        self.send(link, want);
    }

    /// A peer that ranks below this node wants `chunks`. This node's parent may be waiting for that
    /// very peer, so it looks further upstream.
    pub(super) fn look_upstream_of(&mut self, link: LinkId, id: BlockId, chunks: ChunkSet) {
        let asker = self.peers.index(link).filter(|_| self.params.broadcast.fast_repair);
        let (Some(asker), Some(block)) = (asker, self.blocks.get_mut(&id)) else { return };
        for (source, tree) in block.sources.iter_mut().zip(block.trees.iter()) {
            let begun = !(source.chunks & block.have).is_empty();
            if !begun && !(source.chunks & chunks).is_empty() && tree.rank(asker) < source.rank {
                source.rank = tree.rank(asker);
                let supplier = source.from.and_then(|link| self.peers.index(link));
                source.from =
                    source.from.filter(|_| supplier.is_some_and(|it| tree.rank(it) < source.rank));
            }
        }
        self.arm(Wake::Repair, Duration::ZERO);
    }

    /// Whether the trees have had their time, or the block has none.
    fn is_overdue(&self, block: &Block) -> bool {
        let timer = millis(self.params.consensus.tree_timer_ms);
        let timers =
            if self.params.broadcast.fast_repair || block.commit.is_some() { 1 } else { 2 };
        block.proposal.is_none()
            || !block.holders.is_empty()
            || self.now.moment - block.seen_at > timers * timer
    }

    fn failure(&self, block: &Block, stripe: usize) -> Option<Failure> {
        let (now, source) = (self.now.moment, &block.sources[stripe]);
        let fast = self.params.broadcast.fast_repair;
        if (source.chunks - block.have).is_empty() || !(fast || self.is_overdue(block)) {
            return None;
        }
        let serves = |link| {
            self.keeps_up(link)
                || self.peers.get(link).is_some_and(|peer| peer.offers(block.header.height))
        };
        let current =
            source.from.filter(|link| serves(*link)).and_then(|link| self.peers.get(link));
        // A link that is busy with other chunks may have these queued, but that excuse runs out.
        let excused = |peer: &PeerState| {
            now < peer.sending_until
                && now - source.since < millis(self.params.consensus.tree_timer_ms)
        };
        if fast && current.is_none() && stripe < block.trees.len() {
            return Some(Failure::Orphaned);
        }
        (now >= source.deadline && !current.is_some_and(excused)).then_some(Failure::Late)
    }

    /// The peer to pull a stripe from, if its source has failed and a better one is at hand.
    fn substitute(&self, block: &Block, stripe: usize, pulls: &Pulls, seed: u64) -> Option<LinkId> {
        let orphaned = self.failure(block, stripe)? == Failure::Orphaned;
        let (now, overdue) = (self.now.moment, self.is_overdue(block));
        let (source, tree) = (&block.sources[stripe], block.trees.get(stripe));
        let (acknowledged, _) = self.votes.prevoters(block.header.instance(), block.header.id());
        let upstream = |peer: &PeerState| {
            orphaned && tree.zip(peer.index).is_some_and(|(tree, it)| tree.rank(it) < source.rank)
        };
        // Near the root there may be nobody upstream. A neighbour of the root will then go there.
        let plan = &self.schedule.at(block.header.height).plan;
        let root = block.proposal.as_ref().map(|(_, proposer)| *proposer).filter(|_| orphaned);
        let bridges: Bitmap = root
            .into_iter()
            .flat_map(|root| plan.neighbours(root))
            .map(|(index, _)| index)
            .collect();
        let room = PULLED_BLOCKS * self.params.consensus.max_block_bytes as usize;
        let candidates = self.peers.iter().filter_map(|(link, peer)| {
            let retry = source.from == Some(link);
            let pulled = pulls.get(&link).copied().unwrap_or(0);
            let likely =
                holds(block, link, peer, &acknowledged) || (upstream(peer) && self.keeps_up(link));
            let bridge = peer.index.is_some_and(|index| bridges.contains(index));
            let guess = (bridge || (overdue && block.commit.is_none())) && self.keeps_up(link);
            let usable = peer.is_responsive(now)
                && (likely || guess)
                && (pulled < room || retry)
                && (overdue || !retry);
            // The author's uplink is the one that every stripe depends on.
            let author = peer.index == Some(block.header.author) && !overdue;
            let cost_us = peer.round_trip().as_micros() as u64
                + pulled as u64 / 20
                + scramble(seed, link.0) % SPREAD_US;
            // Whoever claims to hold a block may be lying, so each neighbour gets its turn.
            // A stranger's comes late, since it can come back under a new name.
            let doubt = source.tries.get(&peer.id).copied().unwrap_or(0)
                + if likely { 0 } else { 2 }
                + if peer.index.is_some() { 0 } else { 4 };
            usable.then_some((doubt, retry, author, cost_us, link))
        });
        candidates.min().map(|(.., link)| link)
    }
}

fn holds(block: &Block, link: LinkId, peer: &PeerState, acknowledged: &Bitmap) -> bool {
    block.holders.contains(&link)
        || peer.index.is_some_and(|index| acknowledged.contains(index))
        || (block.commit.is_some() && peer.offers(block.header.height))
}
