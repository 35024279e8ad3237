//! What every component may read, and none may change.
//!
//! Components get a `&Context`. The peer table and the block pool, which are part of it, get the
//! [`Chain`] alone. The signing keys are not here: only the signing guard has them.

mod chain;
mod clock;
mod timeline;

use std::sync::Arc;

pub use chain::Chain;

use super::blocks::{Block, BlockPool};
use super::peers::Peers;
use super::{LinkId, Moment};
use crate::chain::{Header, Height, InstanceId, Params, Round, ValidatorIndex};

pub struct Context {
    pub chain: Chain,
    pub peers: Peers,
    pub blocks: BlockPool,
}

impl Context {
    pub fn new(chain: Chain, seed: u64) -> Self {
        Self { chain, peers: Peers::new(seed), blocks: BlockPool::default() }
    }

    pub fn now(&self) -> Moment {
        self.chain.now()
    }

    pub fn params(&self) -> &Params {
        self.chain.params()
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
        let epoch = self.chain.epoch_at(instance.height);
        let rtt_us = self.parent_of(instance).zip(epoch.me).map_or(0, |(parent, me)| {
            epoch.plan.distance_us(parent.author, me).min(epoch.plan.diameter_us())
        });
        Moment(seen_at.0.saturating_sub(u64::from(rtt_us / 2)))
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
