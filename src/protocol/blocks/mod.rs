//! The block pool: the proposals and blocks that may yet commit, and the last few that have.
//!
//! It decides whether a proposal is authentic and whether a block is valid. Fetching a body's chunks
//! is the disseminator's job.
//!
//! Invariants:
//! - A block enters only if a proposer or a quorum has signed it, and only up to the horizon.
//! - Each open round keeps one proposal, the first. A second is evidence.
//! - A body goes to the block log as soon as it is accepted.
//! - If a quorum commits a block that is invalid here, the node halts.

mod block;
mod proposals;
mod pruning;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

pub use block::Block;

use self::block::Content;
use super::consensus::Fact;
use super::context::Chain;
use super::outbox::{Outbox, Signal};
use super::{Action, Halt, Notice, Stage, StorageAction};
use crate::chain::{
    BlockId, Body, Certified, Header, Height, InstanceId, LATEST_RULES, Proposal, Round, VoteKind,
};

#[derive(Debug, Default)]
pub struct BlockPool {
    by_id: BTreeMap<BlockId, Block>,
    by_height: BTreeSet<(Height, BlockId)>,
    /// The first proposal of each round that is still open.
    proposals: BTreeMap<(InstanceId, Round), Arc<Proposal>>,
}

impl BlockPool {
    pub fn get(&self, id: &BlockId) -> Option<&Block> {
        self.by_id.get(id)
    }

    /// The blocks at `height` and above, lowest first.
    pub fn from(&self, height: Height) -> impl DoubleEndedIterator<Item = &Block> {
        self.by_height.range((height, BlockId([0; 32]))..).filter_map(|(_, id)| self.by_id.get(id))
    }

    pub fn at(&self, height: Height) -> impl Iterator<Item = &Block> {
        self.from(height).take_while(move |block| block.height() == height)
    }

    /// The block at `height` that has a certificate.
    pub fn decided(&self, height: Height) -> Option<&Block> {
        self.at(height).find(|block| block.commit.is_some())
    }

    /// `None` for the genesis, and for a parent that is not here.
    pub fn parent_of<'a>(
        &'a self,
        chain: &'a Chain,
        instance: InstanceId,
    ) -> Option<&'a Arc<Header>> {
        let last = chain.last().filter(|last| last.id() == instance.parent);
        last.or_else(|| self.get(&instance.parent).map(Block::header))
    }

    /// Adds a block that a proposer or a quorum has signed, unless it is here already. This node's
    /// own comes with its `body`. `commit` is its certificate, if that came first.
    pub fn add(
        &mut self,
        chain: &Chain,
        header: &Arc<Header>,
        body: Option<Arc<Body>>,
        commit: Option<&Certified>,
        out: &mut Outbox,
    ) {
        let id = header.id();
        if self.by_id.contains_key(&id) {
            return;
        }
        debug_assert!(header.height <= chain.horizon());
        self.insert(Block::new(Arc::clone(header), commit.cloned(), chain.now()), out);
        match (self.validate(chain, header), body) {
            (Err(halt), _) => self.reject(id, halt, out),
            (Ok(()), Some(body)) => self.store(chain, id, body, out),
            (Ok(()), None) => {}
        }
    }

    /// Takes in a block from the block log after a restart. It was valid when it was stored, but
    /// the application may have been fixed since.
    pub fn restore(
        &mut self,
        chain: &Chain,
        header: Arc<Header>,
        body: Arc<Body>,
        out: &mut Outbox,
    ) {
        if header.height <= chain.horizon() && self.validate(chain, &header).is_err() {
            return;
        }
        let id = header.id();
        self.insert(Block::new(header, None, chain.now()), out);
        // The log does not say whether the application accepted it.
        if chain.params().consensus.strict_abci {
            self.on_refused(id, out);
        }
        self.hold(chain, id, body, out);
        self.on_stored(id, out);
    }

    fn insert(&mut self, block: Block, out: &mut Outbox) {
        out.signal(Signal::BlockAdded(block.id()));
        self.by_height.insert((block.height(), block.id()));
        self.by_id.insert(block.id(), block);
    }

    /// The error is the one to halt with if a quorum commits the block all the same.
    fn validate(&self, chain: &Chain, header: &Header) -> Result<(), Halt> {
        let (height, params) = (header.height, &chain.params_at(header.height).consensus);
        let view = chain.epoch_at(height).plan.view_hash();
        let parent = self.parent_of(chain, header.instance()).map(|parent| &**parent);
        let parent_ms = parent.map_or(0, |parent| parent.time_ms);
        let app_hash = chain.timeline().app_hash_in(height);
        if header.version > LATEST_RULES {
            Err(Halt::TooOld { height, version: header.version })
        } else if let Some(ours) = app_hash.filter(|ours| **ours != header.app_hash) {
            let height = height.minus(params.execution_lag.into());
            Err(Halt::AppHash { height, ours: ours.clone(), theirs: header.app_hash.clone() })
        } else if header.view != view {
            Err(Halt::View { height, ours: view, theirs: header.view })
        } else if header.time_ms <= parent_ms
            || header.time_ms < chain.launch_ms()
            || !header.is_well_formed(params)
            || !header.keeps_its_rules(chain.genesis_rules(), parent)
        {
            Err(Halt::InvalidCommit { height, block: header.id() })
        } else {
            Ok(())
        }
    }

    /// `body` is `None` if it is malformed.
    pub fn on_assembled(
        &mut self,
        chain: &Chain,
        id: BlockId,
        body: Option<Arc<Body>>,
        out: &mut Outbox,
    ) {
        let Some(height) = self.get(&id).map(Block::height) else { return };
        match body {
            Some(body) => self.store(chain, id, body, out),
            None => self.reject(id, Halt::InvalidCommit { height, block: id }, out),
        }
    }

    fn store(&mut self, chain: &Chain, id: BlockId, body: Arc<Body>, out: &mut Outbox) {
        let Some(header) = self.get(&id).map(|block| Arc::clone(block.header())) else { return };
        out.act(Action::Storage(StorageAction::Store { header, body: Arc::clone(&body) }));
        self.report_stage(chain, id, Stage::Received, out);
        self.hold(chain, id, body, out);
    }

    fn hold(&mut self, chain: &Chain, id: BlockId, body: Arc<Body>, out: &mut Outbox) {
        let Some(block) = self.by_id.get_mut(&id) else { return };
        block.content = Content::Held(body);
        let same_powers = chain.timeline().keeps_powers(block.height());
        out.signal(Signal::BodyAccepted(id));
        out.learn(block.header().instance(), Fact::Held { block: id, same_powers });
    }

    pub fn on_refused(&self, id: BlockId, out: &mut Outbox) {
        if let Some(block) = self.get(&id) {
            out.learn(block.header().instance(), Fact::Refused { block: id });
        }
    }

    pub fn on_stored(&self, id: BlockId, out: &mut Outbox) {
        if let Some(block) = self.get(&id) {
            out.learn(block.header().instance(), Fact::Stored { block: id });
        }
    }

    fn reject(&mut self, id: BlockId, halt: Halt, out: &mut Outbox) {
        let Some(block) = self.by_id.get_mut(&id) else { return };
        block.content = Content::Invalid(halt);
        out.signal(Signal::BlockRejected(id));
        out.learn(block.header().instance(), Fact::Invalid { block: id });
        halt_if_diverged(block, out);
    }

    pub fn on_certified(&mut self, chain: &Chain, certified: Certified, out: &mut Outbox) {
        let Some(id) = certified.subject.block else { return };
        match (certified.subject.kind, self.by_id.get_mut(&id)) {
            (_, None) => {}
            (VoteKind::Prevote, Some(_)) => self.report_stage(chain, id, Stage::Prevoted, out),
            (VoteKind::Precommit, Some(block)) => {
                if block.first_proposed_in != Some(Round::FIRST) {
                    out.signal(Signal::LateBlockDecided);
                }
                block.commit.get_or_insert(certified);
                halt_if_diverged(block, out);
            }
        }
    }

    fn report_stage(&self, chain: &Chain, id: BlockId, stage: Stage, out: &mut Outbox) {
        if let Some(block) = self.get(&id) {
            out.notice(Notice::Stage { stage, took: chain.now() - block.seen_at() });
        }
    }

    pub fn assert_invariants(&self, chain: &Chain) {
        assert_eq!(self.by_id.len(), self.by_height.len());
        assert!(self.proposals.keys().all(|(instance, _)| instance.height > chain.committed()));
    }
}

fn halt_if_diverged(block: &Block, out: &mut Outbox) {
    if let (Content::Invalid(halt), Some(_)) = (&block.content, &block.commit) {
        out.act(Action::Halt(halt.clone()));
    }
}
