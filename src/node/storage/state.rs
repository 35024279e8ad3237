//! What execution carries from one height to the next, beside the application's own state.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::results::{decode, encode};
use super::{BlockResults, StorageError};
use crate::chain::{AppHash, ConsensusParams, Genesis, Header, Height, Verifier};
use crate::store::CommitSegment;
use crate::topology::{Membership, View};

const CHECKPOINT_VERSION: u8 = 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct State {
    /// `None` before the first block.
    pub last: Option<Arc<Header>>,
    /// After each of the last `execution_lag` heights.
    pub app_hashes: BTreeMap<Height, AppHash>,
    pub membership: Membership,
}

impl State {
    pub fn at_genesis(genesis: &Genesis, app_hash: AppHash) -> Self {
        let app_hashes = BTreeMap::from([(Height(0), app_hash)]);
        Self { last: None, app_hashes, membership: Membership::new(genesis) }
    }

    /// The state after the segment's last commit.
    pub fn after(
        segment: &CommitSegment,
        params: &ConsensusParams,
        verifier: &dyn Verifier,
    ) -> Result<Self, StorageError> {
        let mut state = Self::decode(&segment.checkpoint.1)?;
        for (_, commit) in &segment.commits {
            state.membership.begin_block(&commit.block.header, verifier);
            state.end_block(&commit.block.header, &BlockResults::of(commit)?, params);
        }
        Ok(state)
    }

    pub fn height(&self) -> Height {
        self.last.as_ref().map_or(Height(0), |last| last.height)
    }

    pub fn app_hash(&self) -> AppHash {
        self.app_hashes.values().next_back().cloned().unwrap_or_default()
    }

    /// Call it after [`Membership::begin_block`] and after the application has executed the block.
    /// Returns the new view, if the block made one.
    pub fn end_block(
        &mut self,
        header: &Arc<Header>,
        results: &BlockResults,
        params: &ConsensusParams,
    ) -> Option<View> {
        self.last = Some(Arc::clone(header));
        self.app_hashes.insert(header.height, results.app_hash.clone());
        self.app_hashes =
            self.app_hashes.split_off(&header.height.next().minus(params.execution_lag.into()));
        self.membership.end_block(&results.validator_updates)
    }

    pub fn encode(&self) -> Result<Vec<u8>, StorageError> {
        encode(CHECKPOINT_VERSION, &(&self.last, &self.app_hashes, self.membership.to_bytes()))
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, StorageError> {
        let (last, app_hashes, membership): (_, _, Vec<u8>) =
            decode(CHECKPOINT_VERSION, bytes, "a checkpoint")?;
        let membership = Membership::from_bytes(&membership).map_err(|error| {
            StorageError::new(format!("cannot read a checkpoint in the commit log: {error}"))
        })?;
        Ok(Self { last, app_hashes, membership })
    }
}
