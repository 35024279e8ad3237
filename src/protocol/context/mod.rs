//! What every component may read, and none may change.
//!
//! Components get a `&Context`. The peer table and the block pool, which are part of it, get the
//! [`Chain`] alone. The signing keys are not here: only the signing guard has them.

mod chain;
mod clock;
mod timeline;

use std::sync::Arc;
use std::time::Duration;

pub use chain::Chain;

use super::blocks::{Block, BlockPool};
use super::pace::Pace;
use super::peers::Peers;
use super::time::micros;
use super::{LinkId, Moment};
use crate::chain::{Header, Height, InstanceId, Params, Round, ValidatorIndex};

pub struct Context {
    pub chain: Chain,
    pub peers: Peers,
    pub blocks: BlockPool,
    pub pace: Pace,
}

impl Context {
    pub fn new(chain: Chain, seed: u64) -> Self {
        Self { chain, peers: Peers::new(seed), blocks: BlockPool::default(), pace: Pace::default() }
    }

    pub fn now(&self) -> Moment {
        self.chain.now()
    }

    pub fn params(&self) -> &Params {
        self.chain.params()
    }

    /// The transaction bytes to put in a block now.
    pub fn block_bytes(&self) -> usize {
        self.pace.block_bytes(&self.chain)
    }

    pub fn parent_of(&self, instance: InstanceId) -> Option<&Arc<Header>> {
        self.blocks.parent_of(&self.chain, instance)
    }

    pub fn proposer(&self, instance: InstanceId, round: Round) -> Option<ValidatorIndex> {
        self.blocks.proposer(&self.chain, instance, round)
    }

    /// The blocks that are expected to commit next, in order.
    pub fn pipeline(&self) -> impl Iterator<Item = &Block> {
        self.chain.consensus().pipeline().map_while(|(id, _)| self.blocks.get(&id))
    }

    /// What the network is still working on. A node that trails has decided blocks in its pipeline too.
    pub fn in_flight_bytes(&self) -> u64 {
        let undecided = self.pipeline().filter(|block| block.commit().is_none());
        undecided.map(|block| u64::from(block.header().body_bytes)).sum()
    }

    /// The instance that follows the last block in the pipeline.
    pub fn next_instance(&self) -> InstanceId {
        let tip = self.pipeline().last().map(Block::header);
        tip.map_or(self.chain.head(), |tip| tip.instance().after(tip.id()))
    }

    /// How many turns pass, from `next` on, before that of `who`.
    pub fn turns_before(&self, next: InstanceId, who: ValidatorIndex) -> Option<u64> {
        let author = self.parent_of(next).map(|parent| parent.author);
        self.chain.epoch_at(next.height).plan.turns_before(author, next.height, who)
    }

    /// When the parent was proposed, by this node's clock: its header's arrival less the way here.
    pub fn parent_proposed_at(&self, instance: InstanceId) -> Moment {
        let parent = self.blocks.get(&instance.parent);
        let seen_at = parent.map_or(self.chain.last_seen_at(), Block::seen_at);
        self.parent_of(instance)
            .map_or(seen_at, |parent| self.sent_at(parent.author, instance.height, seen_at))
    }

    /// The earliest that a block can be proposed `turns` after `next`: each proposer waits for
    /// `gap`, and for the header of the one before it.
    pub fn earliest_proposal(&self, next: InstanceId, turns: u64, gap: Duration) -> Moment {
        let plan = &self.chain.epoch_at(next.height).plan;
        let parent_author = self.parent_of(next).map(|parent| parent.author);
        let (mut at, mut last) = (self.parent_proposed_at(next), parent_author);
        for height in (0..=turns).map(|turn| next.height.plus(turn)) {
            let author = plan.proposer(last, height, Round::FIRST);
            let rtt_us = last.zip(author).map_or(0, |(from, to)| plan.distance_us(from, to));
            (at, last) = (at + gap.max(micros(rtt_us.min(plan.diameter_us()) / 2)), author);
        }
        at
    }

    /// Whether a small block, `turns` after the next one, has to wait for a commit. Each height costs
    /// signatures and syncs, and more small blocks than the distances explain are queueing for those.
    pub fn waits_for_a_commit(&self, turns: u64) -> bool {
        let travelling =
            self.chain.commit_travel_time().div_duration_f32(self.chain.min_block_gap());
        self.params().consensus.pacing && self.pipeline().count() as u64 + turns > travelling as u64
    }

    /// When `author` sent what arrived here at `seen_at`, by the shortest way.
    pub fn sent_at(&self, author: ValidatorIndex, height: Height, seen_at: Moment) -> Moment {
        let epoch = self.chain.epoch_at(height);
        let rtt_us = epoch.me.map_or(0, |me| epoch.plan.distance_us(author, me));
        Moment(seen_at.0.saturating_sub((rtt_us.min(epoch.plan.diameter_us()) / 2).into()))
    }

    /// The links to this node's mesh peers.
    pub fn mesh_links(&self, height: Height) -> Vec<LinkId> {
        let epoch = self.chain.epoch_at(height);
        let mesh = epoch.me.map_or(&[][..], |me| epoch.plan.mesh(me));
        mesh.iter().filter_map(|peer| self.peers.link_to(&epoch.plan, *peer)).collect()
    }

    /// Whether the node at `link` is a validator at the tip of the chain, and so fit to relay.
    pub fn keeps_up(&self, link: LinkId) -> bool {
        self.peers.keeps_up(&self.chain, link)
    }
}
