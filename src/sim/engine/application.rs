//! What the mock application decides. All hosts share it, as a real one must be deterministic.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Hooks, World};
use crate::chain::{Batch, BatchId, BlockId, Body, ValidatorUpdate};

#[derive(Default)]
pub struct Application {
    updates: BTreeMap<BatchId, ValidatorUpdate>,
    rejecting: bool,
    /// The first host to judge a block settles the verdict for all.
    accepted: BTreeMap<BlockId, bool>,
}

impl Application {
    /// ProcessProposal, which only strict mode calls.
    pub fn accepts(&mut self, block: BlockId) -> bool {
        *self.accepted.entry(block).or_insert(!self.rejecting)
    }

    pub fn updates_in(&self, body: &Body) -> Vec<ValidatorUpdate> {
        body.batch_ids().iter().filter_map(|batch| self.updates.get(batch).copied()).collect()
    }
}

impl<H: Hooks> World<H> {
    /// A batch whose execution makes the application return `update`.
    pub fn new_update(&mut self, update: ValidatorUpdate) -> Arc<Batch> {
        let batch = self.new_batch(1, 100);
        self.application.updates.insert(batch.id(), update);
        batch
    }

    /// In strict mode, whether every host's application rejects the proposals that are new to it.
    pub fn set_rejecting(&mut self, rejecting: bool) {
        self.application.rejecting = rejecting;
    }
}
