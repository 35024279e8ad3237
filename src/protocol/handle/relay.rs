//! The two-stage broadcast: chunks stream down the trees, and when the tree timer fires, the block
//! is pushed to the mesh peers that have not acknowledged it and advertised to the other neighbours.

use std::sync::Arc;
use std::time::Duration;

use super::Outcome;
use crate::chain::{BlockId, ChunkSet, Header, InstanceId, Round, chunk_range};
use crate::protocol::state::blocks::{Block, Content, Phase, Source};
use crate::protocol::state::timers::Wake;
use crate::protocol::time::millis;
use crate::protocol::{Action, Chunk, Control, LinkId, Message, Moment, Notice, Offence, Replica};
use crate::topology::Tree;

/// The chunks that go down tree `stripe` of `stripes`. The height shifts them, so that small blocks
/// use all the trees in turn.
fn stripe_chunks(header: &Header, stripe: usize, stripes: usize) -> ChunkSet {
    let shift = (header.height.0 % stripes as u64) as usize;
    header
        .all_chunks()
        .iter()
        .filter(|index| (usize::from(*index) + shift) % stripes == stripe)
        .collect()
}

/// Pushes `deadline` back for `bytes` of progress, by a µs a byte and to at most `patience` from
/// now. A sender that drips less than that 8 Mbit/s cannot keep its place.
fn credit(deadline: &mut Moment, now: Moment, bytes: usize, patience: Duration) {
    let earned = (*deadline).max(now) + Duration::from_micros(bytes as u64);
    *deadline = (*deadline).max(earned.min(now + patience));
}

/// Once most stripes are here, one that has not even begun gets as long again as they took.
fn hurry_unstarted_stripes(block: &mut Block, now: Moment, patience: Duration) {
    let stripes = || block.sources.iter().filter(|source| !source.chunks.is_empty());
    if 2 * stripes().filter(|source| (source.chunks - block.have).is_empty()).count()
        > stripes().count()
    {
        let deadline = now + patience.max(now - block.seen_at);
        for source in block.sources.iter_mut().filter(|source| {
            source.from == source.parent && (source.chunks & block.have).is_empty()
        }) {
            source.deadline = source.deadline.min(deadline);
        }
    }
}

impl Replica {
    /// Sets a block on the trees of its latest proposer.
    pub(super) fn follow_trees(&mut self, id: BlockId) {
        let usual = (2 * self.tree_delay).min(millis(self.params.consensus.tree_timer_ms));
        let (now, wait) = (self.now.moment, self.patience().max(usual));
        let Some(block) = self.blocks.get_mut(&id) else { return };
        let Some((proposal, _)) = &block.proposal else { return };
        let seat = self.schedule.at(block.header.height);
        let trees = &block.trees;
        let late = self.tree_phase_ended.is_some_and(|(instance, round)| {
            instance == block.header.instance() && round >= proposal.round
        });
        block.phase = if late || trees.is_empty() { Phase::Gossip } else { Phase::Tree };
        if !trees.is_empty() && block.lacks_chunks() {
            let source = |(stripe, tree): (usize, &Tree)| {
                let parent =
                    seat.me.and_then(|me| self.peers.link_to(&seat.plan, tree.parent(me)?));
                let chunks = stripe_chunks(&block.header, stripe, trees.len());
                let rank = seat.me.map_or(0, |me| tree.rank(me));
                Source {
                    chunks,
                    parent,
                    rank,
                    from: parent,
                    tries: parent
                        .iter()
                        .flat_map(|link| Some((self.peers.get(*link)?.id, 1)))
                        .collect(),
                    since: now,
                    deadline: now + wait,
                }
            };
            block.sources = trees.iter().enumerate().map(source).collect();
        }
        self.open_outlets(id);
    }

    /// Makes this node's children outlets, except those known to hold the block from an earlier round.
    pub(super) fn open_outlets(&mut self, id: BlockId) {
        let Some(block) = self.blocks.get_mut(&id) else { return };
        let seat = self.schedule.at(block.header.height);
        let (Some((proposal, _)), Some(me)) = (block.proposal.clone(), seat.me) else {
            return;
        };
        let (mut holders, _) = self.votes.prevoters(block.header.instance(), id);
        if let Some(prevotes) =
            proposal.justification.as_ref().and_then(|claim| self.votes.certified(&claim.subject))
        {
            holders.merge(&prevotes.signers);
        }
        let trees = Arc::clone(&block.trees);
        for (stripe, tree) in trees.iter().enumerate() {
            let chunks = stripe_chunks(&block.header, stripe, trees.len());
            for child in tree.children(me).filter(|child| !holders.contains(*child)) {
                if let Some(link) = self.peers.link_to(&seat.plan, child) {
                    block.outlet(link).wanted |= chunks;
                }
            }
        }
        self.spread(id);
    }

    /// Sends whatever of the block is here and is owed to someone.
    pub(super) fn spread(&mut self, id: BlockId) {
        if self
            .blocks
            .get(&id)
            .is_some_and(|block| block.phase == Phase::Gossip && block.is_whole())
        {
            self.gossip(id);
        }
        if let Some(block) = self.blocks.get_mut(&id)
            && (self.params.broadcast.stream_chunks || block.is_whole())
        {
            block.drain_outlets(|link, chunk| {
                self.actions.push_back(Action::Send { link, message: Message::Chunk(chunk) })
            });
        }
    }

    pub(super) fn count_chunk(&mut self, link: LinkId, chunk: &Chunk) {
        self.counters.chunk_bytes += chunk.data.len() as u64;
        let patience = self.patience();
        if let Some(peer) = self.peers.get_mut(link) {
            credit(&mut peer.sending_until, self.now.moment, chunk.data.len(), patience);
        }
    }

    pub(super) fn on_chunk(&mut self, link: LinkId, chunk: &Chunk) -> Outcome {
        let (now, patience, index) = (self.now.moment, self.patience(), chunk.index);
        let Some(block) = self.blocks.get_mut(&chunk.block) else { return Outcome::TooEarly };
        if block.header.chunk_hashes.get(usize::from(index)) != Some(&chunk.hash) {
            self.disconnect(link, Offence::BadChunk);
            return Outcome::Done;
        }
        if !self.params.broadcast.stream_chunks
            && !block.holders.contains(&link)
            && block.phase != Phase::Tree
        {
            // Where blocks are forwarded whole, whoever sends a part holds all.
            block.holders.push(link);
        }
        let stripes = block.sources.len();
        let Some(source) = block.sources.iter_mut().find(|source| source.chunks.contains(index))
        else {
            return Outcome::Done;
        };
        let by_tree = source.parent == Some(link);
        if by_tree
            && block.proposal.as_ref().is_some_and(|(proposal, _)| proposal.round == Round::FIRST)
        {
            // Without the cap, one slow parent would put off the repair of many later blocks.
            let timer = millis(self.params.consensus.tree_timer_ms);
            self.tree_delay = self.tree_delay.max(now - block.seen_at).min(timer);
        }
        let (Content::Chunks(chunks), false) = (&mut block.content, block.have.contains(index))
        else {
            return Outcome::Done;
        };
        if chunk.data.len() != chunk_range(block.header.body_bytes as usize, index).len() {
            // The author signed a digest of the wrong length. Storing it could take unbounded memory.
            return Outcome::Done;
        }
        chunks[usize::from(index)] = chunk.data.clone();
        block.have |= ChunkSet::single(index);
        credit(&mut source.deadline, now, chunk.data.len() * stripes, patience);
        *(if by_tree { &mut self.counters.tree_bytes } else { &mut self.counters.repair_bytes }) +=
            chunk.data.len() as u64;
        if (source.chunks - block.have).is_empty() {
            hurry_unstarted_stripes(block, now, patience);
        }
        let whole = block.is_whole();
        self.spread(chunk.block);
        if whole {
            self.assemble(chunk.block);
        }
        Outcome::Done
    }

    /// The tree timer has fired. The block may have committed here already, and others still need it.
    pub(super) fn end_tree_phase(&mut self, instance: InstanceId, round: Round) {
        self.tree_phase_ended = self.tree_phase_ended.max(Some((instance, round)));
        let proposed = self.proposals.get(&(instance, round)).map(|proposal| proposal.header.id());
        let Some(id) =
            self.blocks.decided(instance.height).map(|block| block.header.id()).or(proposed)
        else {
            return;
        };
        if let Some(block) = self.blocks.get_mut(&id).filter(|block| block.phase == Phase::Tree) {
            block.phase = Phase::Gossip;
            self.spread(id);
        }
    }

    /// A nil prevote is no acknowledgement, and neither is a prevote that some third node passed on:
    /// that one may be forged.
    fn gossip(&mut self, id: BlockId) {
        let Some(block) = self.blocks.get_mut(&id) else { return };
        block.phase = Phase::Gossiped;
        let Some((proposal, proposer)) = block.proposal.clone() else { return };
        let (header, holders) = (&proposal.header, block.holders.clone());
        let (acknowledged, reported) = self.votes.prevoters(header.instance(), id);
        let mesh = self.mesh_links(header.height);
        let (mut pushed, mut advertised) = (Vec::new(), Vec::new());
        for (link, peer) in
            self.peers.iter().filter(|(link, _)| self.keeps_up(*link) && !holders.contains(link))
        {
            let (known, lacking) = if mesh.contains(&link) {
                (&acknowledged, &mut pushed)
            } else {
                (&reported, &mut advertised)
            };
            if peer.committed() < header.height
                && peer.index.is_some_and(|index| index != proposer && !known.contains(index))
            {
                lacking.push(link);
            }
        }
        self.notice(Notice::Pushed { height: header.height, peers: pushed.len() });
        self.send_to_all(advertised, &Control::Have(id));
        if let Some(block) = self.blocks.get_mut(&id) {
            for link in pushed {
                block.outlet(link).wanted = header.all_chunks();
            }
        }
    }

    pub(super) fn on_have(&mut self, link: LinkId, id: BlockId) -> Outcome {
        let wait_until = self.now.moment + self.patience();
        let Some(block) = self.blocks.get_mut(&id) else { return Outcome::TooEarly };
        if block.holders.contains(&link) {
            return Outcome::Done;
        }
        if !std::mem::replace(&mut block.advertised, true) && block.holders.is_empty() {
            // Mesh peers push at about this time, so give their chunks a chance to start.
            for source in &mut block.sources {
                source.deadline = source.deadline.max(wait_until);
            }
        }
        block.holders.push(link);
        self.arm(Wake::Repair, Duration::ZERO);
        Outcome::Done
    }
}
