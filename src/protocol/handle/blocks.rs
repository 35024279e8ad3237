//! A block's way from a known header to a valid, durable body.

use std::sync::Arc;
use std::time::Duration;

use crate::chain::{BlockId, Body, Header};
use crate::protocol::consensus::Fact;
use crate::protocol::state::blocks::{Block, Content};
use crate::protocol::state::timers::Wake;
use crate::protocol::{Action, BodyAction, Halt, Notice, Replica, Stage, StorageAction};

impl Replica {
    /// A header without a proposal is taken only if a quorum has voted for it.
    pub(super) fn on_header(&mut self, header: &Arc<Header>) {
        if self.consensus.needed() == Some(header.id()) && header.height <= self.schedule.horizon()
        {
            self.admit_block(header, None);
        }
    }

    /// Makes room for a block within the horizon, that a proposer or a quorum has signed.
    pub(super) fn admit_block(&mut self, header: &Arc<Header>, body: Option<Arc<Body>>) {
        let id = header.id();
        if self.blocks.get(&id).is_some() {
            return;
        }
        let mut block = Block::new(Arc::clone(header), self.now.moment);
        block.commit = self.votes.commit_of(header.instance(), id).cloned();
        self.blocks.insert(block);
        self.unblocked = true;
        match (self.objection(header), body) {
            (Some(halt), _) => self.reject_block(id, halt),
            (None, Some(body)) => self.store_block(id, body),
            (None, None) if header.chunk_hashes.is_empty() => self.assemble(id),
            (None, None) => self.arm(Wake::Repair, Duration::ZERO),
        }
    }

    /// Why `header` is invalid, if it is.
    fn objection(&self, header: &Header) -> Option<Halt> {
        let (height, view) = (header.height, self.schedule.at(header.height).plan.view_hash());
        let parent_ms = self.parent_of(header.instance()).map_or(0, |parent| parent.time_ms);
        if let Some(ours) =
            self.schedule.app_hash_in(height).filter(|ours| **ours != header.app_hash)
        {
            let height = height.minus(self.params.consensus.execution_lag.into());
            Some(Halt::AppHash { height, ours: ours.clone(), theirs: header.app_hash.clone() })
        } else if header.view != view {
            Some(Halt::View { height, ours: view, theirs: header.view })
        } else if header.time_ms <= parent_ms || !header.is_well_formed(&self.params.consensus) {
            Some(Halt::InvalidCommit { height, block: header.id() })
        } else {
            None
        }
    }

    pub(super) fn assemble(&mut self, id: BlockId) {
        if let Some(Block { header, content: Content::Chunks(chunks), .. }) = self.blocks.get(&id) {
            self.act(Action::Body(BodyAction::Assemble {
                header: Arc::clone(header),
                chunks: chunks.clone(),
            }));
        }
    }

    pub(in crate::protocol) fn on_assembled(&mut self, id: BlockId, body: Option<Arc<Body>>) {
        let Some(height) = self.blocks.get(&id).map(|block| block.header.height) else { return };
        match body {
            Some(body) => self.store_block(id, body),
            None => self.reject_block(id, Halt::InvalidCommit { height, block: id }),
        }
    }

    fn store_block(&mut self, id: BlockId, body: Arc<Body>) {
        if let Some(header) = self.blocks.get(&id).map(|block| Arc::clone(&block.header)) {
            self.act(Action::Storage(StorageAction::Store { header, body: Arc::clone(&body) }));
            self.end_stage(id, Stage::Received);
            self.hold_block(id, body);
        }
    }

    pub(super) fn hold_block(&mut self, id: BlockId, body: Arc<Body>) {
        let Some(block) = self.blocks.get_mut(&id) else { return };
        let instance = block.header.instance();
        self.mempool.seen_in(id, body.batch_ids());
        (block.have, block.content) = (block.header.all_chunks(), Content::Held(body));
        self.learn(
            instance,
            Fact::Held { block: id, same_powers: self.schedule.keeps_powers(instance.height) },
        );
    }

    pub(in crate::protocol) fn on_stored(&mut self, id: BlockId) {
        if let Some(block) = self.blocks.get(&id) {
            self.learn(block.header.instance(), Fact::Stored { block: id });
        }
    }

    fn reject_block(&mut self, id: BlockId, halt: Halt) {
        let Some(block) = self.blocks.get_mut(&id) else { return };
        let instance = block.header.instance();
        block.content = Content::Invalid(halt);
        self.learn(instance, Fact::Invalid { block: id });
        self.halt_if_diverged(id);
    }

    pub(super) fn halt_if_diverged(&mut self, id: BlockId) {
        if let Some(Block { content: Content::Invalid(halt), commit: Some(_), .. }) =
            self.blocks.get(&id)
        {
            self.halt(halt.clone());
        }
    }

    pub(super) fn end_stage(&mut self, id: BlockId, stage: Stage) {
        if let Some(block) = self.blocks.get(&id) {
            self.notice(Notice::Stage { stage, took: self.now.moment - block.seen_at });
        }
    }
}
