//! Checks a stopped node's data from end to end, and changes none of it.

use std::path::Path;
use std::sync::Arc;

use super::state::State;
use super::{BlockResults, StorageError};
use crate::chain::{BlockId, Bls, Genesis, Height, LATEST_RULES, Verifier, VoteKind};
use crate::store::{
    Bodies, Commit, CommitLog, CommitSegment, Commits, IdLog, OsDisk, Root, StoreError, VoteLog,
};

/// What a sound data directory holds.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub struct Verified {
    /// Above 1 if retention has dropped blocks.
    pub earliest: Height,
    pub height: Height,
    /// The id of the block at `height`.
    pub block: Option<BlockId>,
    #[serde(with = "hex")]
    pub app_hash: Vec<u8>,
    pub blocks: u64,
    pub txs: u64,
    pub tx_bytes: u64,
    pub view_changes: u64,
    /// Blocks in the body log that are not in the chain: undecided, outvoted or about to be dropped.
    pub other_blocks: u64,
    /// What a crash left unfinished, and the next start will cut off.
    pub torn_bytes: u64,
}

/// `progress` hears the number of heights that are done, and that of all.
pub fn verify(
    dir: &Path,
    genesis: &Genesis,
    progress: &mut dyn FnMut(u64, u64),
) -> Result<Verified, StorageError> {
    let root = Root { disk: Arc::new(OsDisk), dir: dir.into(), genesis: genesis.id() };
    verify_root(&root, genesis, &Bls::default(), progress)
}

pub fn verify_root(
    root: &Root,
    genesis: &Genesis,
    verifier: &dyn Verifier,
    progress: &mut dyn FnMut(u64, u64),
) -> Result<Verified, StorageError> {
    if !CommitLog::exists(root) {
        let dir = root.dir.display();
        return Err(StorageError::new(format!("{dir} holds no chain; has this node ever run?")));
    }
    let (commits, bodies) = (Commits::inspect(root)?, Bodies::new(root));
    let (segments, earliest) = (commits.catalog().segments(), commits.catalog().first());
    let newest = commits.segment(segments.last().copied().unwrap_or(earliest))?;
    let total = newest.first.0 - earliest.0 + newest.commits.len() as u64;
    let mut state = State::decode(&commits.segment(earliest)?.checkpoint.1)?;
    if earliest == genesis.first_height() {
        state = State::at_genesis(genesis, state.app_hash());
    }
    let found = Verified { earliest, ..Verified::default() };
    let mut walk = Walk { genesis, verifier, bodies, state, found };
    for first in segments {
        walk.segment(&commits.segment(first)?, &mut |done| progress(done, total))?;
    }
    walk.other_blocks(&commits)?;
    let Walk { state, bodies, mut found, .. } = walk;
    for folder in [commits.folder(), bodies.folder(), &VoteLog::folder(root), &IdLog::folder(root)]
    {
        found.torn_bytes += folder.check()?;
    }
    let block = state.last.as_ref().map(|last| last.id());
    Ok(Verified { height: state.height(), block, app_hash: state.app_hash(), ..found })
}

struct Walk<'a> {
    genesis: &'a Genesis,
    verifier: &'a dyn Verifier,
    bodies: Bodies,
    state: State,
    found: Verified,
}

impl Walk<'_> {
    fn segment(
        &mut self,
        segment: &CommitSegment,
        progress: &mut dyn FnMut(u64),
    ) -> Result<(), StorageError> {
        let (params, next) = (&self.genesis.params.consensus, self.state.height().next());
        let damaged =
            |offset, what: String| StoreError::damaged(&segment.path, offset, what).into();
        if segment.first != next {
            return Err(damaged(
                0,
                format!("the segments before it end at height {}", next.minus(1)),
            ));
        }
        if State::decode(&segment.checkpoint.1)?.encode()? != self.state.encode()? {
            let what = "its checkpoint does not follow from the chain before it".into();
            return Err(damaged(segment.checkpoint.0, what));
        }
        for (offset, commit) in &segment.commits {
            let header = &commit.block.header;
            self.check(commit)
                .map_err(|what| damaged(*offset, format!("at height {}, {what}", header.height)))?;
            let in_force = self.state.membership.params_at(header.height);
            self.bodies.body(&commit.block, in_force.map_or(params, |it| &it.consensus))?;
            self.state.membership.begin_block(header, self.verifier);
            let view = self.state.end_block(header, &BlockResults::of(commit)?, params);
            self.found.view_changes += u64::from(view.is_some());
            self.found.blocks += 1;
            self.found.txs += u64::from(header.tx_count);
            self.found.tx_bytes += u64::from(header.tx_bytes);
            progress(self.found.blocks);
        }
        Ok(())
    }

    /// Whether the header continues the chain, and a quorum of its view precommitted it.
    fn check(&self, commit: &Commit) -> Result<(), String> {
        let (header, subject) = (&commit.block.header, commit.certificate.subject);
        let (parent, parent_ms) = self
            .state
            .last
            .as_ref()
            .map_or_else(|| (self.genesis.id(), 0), |last| (last.id(), last.time_ms));
        let lagged = header.height.minus(self.genesis.params.consensus.execution_lag.into());
        let view =
            self.state.membership.view_at(header.height).filter(|view| view.hash() == header.view);
        let Some(view) = view else {
            return Err("the header names a view other than the one in force".into());
        };
        if header.parent != parent {
            Err("the header's parent is not the block before it".into())
        } else if header.time_ms <= parent_ms {
            Err("the header's time is not after its parent's".into())
        } else if header.time_ms < self.genesis.launch_ms() {
            Err("the header's time is before that of the genesis".into())
        } else if header.version > LATEST_RULES {
            Err(format!(
                "the header is under version {} of the rules; upgrade duet",
                header.version
            ))
        } else if !header.keeps_its_rules(self.genesis.first_rules(), self.state.last.as_deref()) {
            Err("the header's rules are older than its parent's, or than its operations need"
                .into())
        } else if self.state.app_hashes.get(&lagged) != Some(&header.app_hash) {
            Err(format!("the header's application hash differs from the result of height {lagged}"))
        } else if (subject.instance, subject.kind, subject.block)
            != (header.instance(), VoteKind::Precommit, Some(header.id()))
        {
            Err("the certificate is not one of precommits for this block".into())
        } else {
            let certificate = (*commit.certificate).clone();
            let checked =
                certificate.check(&self.genesis.chain_id, &view.validators(), self.verifier);
            checked.map(drop).map_err(|error| format!("the certificate is invalid: {error}"))
        }
    }

    /// Checks the bodies that the walk along the chain did not meet.
    fn other_blocks(&mut self, commits: &Commits) -> Result<(), StorageError> {
        let segments = self.bodies.folder().segments()?;
        for segment in &segments {
            for block in self.bodies.blocks_in(*segment, segments.last() == Some(segment))? {
                if commits.get(block.header.height)?.is_none_or(|commit| commit.block != block) {
                    self.bodies.body(&block, &self.genesis.params.consensus.widest())?;
                    self.found.other_blocks += 1;
                }
            }
        }
        Ok(())
    }
}
