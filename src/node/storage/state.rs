//! What execution carries from one height to the next, beside the application's own state.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::results::{decode, encode};
use super::{BlockResults, StorageError};
use crate::chain::{AppHash, AppParams, ConsensusParams, Genesis, Header, Height, Verifier};
use crate::store::CommitSegment;
use crate::topology::{Membership, View};

const CHECKPOINT_VERSION: u8 = 1;
/// Version 1, followed by the consensus parameters.
const IMPORTED_CHECKPOINT_VERSION: u8 = 2;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct State {
    /// `None` before the first block.
    pub last: Option<Arc<Header>>,
    /// After each of the last `execution_lag` heights.
    pub app_hashes: BTreeMap<Height, AppHash>,
    pub membership: Membership,
    /// For the next height. Only an imported chain has them.
    pub params: Option<AppParams>,
}

impl State {
    pub fn at_genesis(genesis: &Genesis, app_hash: AppHash) -> Self {
        let (first, lag) = (genesis.first_height(), genesis.params.consensus.execution_lag);
        let before = (first.minus(lag.into()).0..first.0).map(Height);
        Self {
            last: None,
            app_hashes: before.map(|height| (height, app_hash.clone())).collect(),
            membership: Membership::new(genesis),
            params: genesis.imported.as_ref().map(|imported| imported.consensus_params.clone()),
        }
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
        self.last.as_ref().map_or(self.membership.height(), |last| last.height)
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
        if results.params.is_some() {
            self.params.clone_from(&results.params);
        }
        self.membership.end_block(&results.validator_updates)
    }

    pub fn encode(&self) -> Result<Vec<u8>, StorageError> {
        let fields = (&self.last, &self.app_hashes, self.membership.to_bytes());
        match &self.params {
            None => encode(CHECKPOINT_VERSION, &fields),
            Some(params) => encode(IMPORTED_CHECKPOINT_VERSION, &(fields, params)),
        }
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, StorageError> {
        let what = "a checkpoint";
        let (fields, params) = if bytes.first() == Some(&IMPORTED_CHECKPOINT_VERSION) {
            let (fields, params) = decode(IMPORTED_CHECKPOINT_VERSION, bytes, what)?;
            (fields, Some(params))
        } else {
            (decode(CHECKPOINT_VERSION, bytes, what)?, None)
        };
        let (last, app_hashes, membership): (_, _, Vec<u8>) = fields;
        let membership = Membership::from_bytes(&membership).map_err(|error| {
            StorageError::new(format!("cannot read a checkpoint in the commit log: {error}"))
        })?;
        Ok(Self { last, app_hashes, membership, params })
    }
}
