//! At start-up, brings the application up to the last decided block, and lets a fixed application
//! correct what a faulty one made of the last few.
//!
//! The header at h + `execution_lag` carries the hash after h. Until that header commits, the results
//! of h are this node's own opinion, and may be replaced. The blocks themselves never are.

use super::application::App;
use super::block::Machines;
use super::executor::end_segment;
use super::recovery::{ahead_of_log, recover_duplicate_window, replay};
use crate::chain::{AppHash, Genesis, Height, LATEST_RULES, Verifier};
use crate::node::storage::{BlockResults, Reader, State, StorageError, remove_tx_index};
use crate::protocol::Halt;
use crate::store::{Bodies, Commit, CommitLog, IdLog, Redo, Root};

pub struct CatchUp<'a> {
    pub root: &'a Root,
    pub genesis: &'a Genesis,
    pub verifier: &'a dyn Verifier,
    pub app: &'a mut App,
    /// As [`super::handshake`] gave them.
    pub app_height: Option<Height>,
    pub app_hash: &'a AppHash,
}

impl CatchUp<'_> {
    /// The commit log exists, and nothing has it open.
    pub fn run(mut self) -> Result<(), StorageError> {
        let (params, redo) = (self.genesis.params.consensus, Redo::new(self.root));
        let (commits, segment) = CommitLog::open(self.root, &[])?;
        let (state, waiting) = (State::after(&segment, &params, self.verifier)?, redo.read()?);
        let last = waiting.last().map(|commit| &commit.block.header).or(state.last.as_ref());
        if let Some(last) = last.filter(|last| last.version > LATEST_RULES) {
            let halt = Halt::TooOld { height: last.height, version: last.version };
            return Err(StorageError::new(halt.to_string()));
        }
        let decided = last.map_or(state.height(), |last| last.height).max(state.height());
        let mut corrected = None;
        match self.app_height {
            Some(height) if height > decided => return Err(ahead_of_log(height, decided)),
            _ if last.is_none() && state.app_hash() != *self.app_hash => {
                drop(commits);
                return self.correct_genesis_hash(&state.app_hash());
            }
            Some(height) if height <= state.height() => {
                let log = commits.commits().clone();
                let reader = Reader::new(params, log, Bodies::new(self.root), None, &state)?;
                let confirmed = decided.minus(params.execution_lag.into());
                corrected =
                    replay(self.app, self.genesis, &reader, height, self.app_hash, confirmed)?;
            }
            _ => {}
        }
        drop(commits);
        match &corrected {
            Some((height, _)) => redo.take_above(height.minus(1))?,
            None if waiting.is_empty() => return Ok(()),
            // A crash may have come between the cuts of the two logs.
            None => IdLog::cut(self.root, state.height())?,
        }
        self.put_back(redo.read()?, corrected)?;
        Ok(redo.clear()?)
    }

    /// The hash that the genesis gave is unconfirmed until the first block commits.
    fn correct_genesis_hash(&self, before: &AppHash) -> Result<(), StorageError> {
        let first = self.genesis.first_height();
        warn_of_correction(first.minus(1), before, self.app_hash);
        let checkpoint = State::at_genesis(self.genesis, self.app_hash.clone()).encode()?;
        Ok(CommitLog::recreate(self.root, first, &checkpoint)?)
    }

    /// The application has executed the block of `corrected` already, and has yet to commit it.
    fn put_back(
        &mut self,
        mut waiting: Vec<Commit>,
        mut corrected: Option<(Height, BlockResults)>,
    ) -> Result<(), StorageError> {
        let (root, genesis, verifier) = (self.root, self.genesis, self.verifier);
        let params = &genesis.params.consensus;
        let (mut commits, segment) = CommitLog::open(root, &[])?;
        let mut state = State::after(&segment, params, verifier)?;
        let (mut ids, mut duplicates) = recover_duplicate_window(root, genesis, &segment)?;
        waiting.retain(|commit| commit.block.header.height > state.height());
        for commit in waiting {
            // Any block may have made a view, and each of those must end its segment.
            end_segment(&mut commits, &mut ids, &state)?;
            let (header, before) = (&commit.block.header, BlockResults::of(&commit)?);
            if header.parent != state.last.as_ref().map_or(genesis.id(), |last| last.id()) {
                return Err(StorageError::new(format!(
                    "block {} in {} does not continue the chain; the folders there come from different backups",
                    header.height,
                    root.dir.join("redo").display()
                )));
            }
            let body = Bodies::new(root).body(&commit.block, &params.widest())?;
            let is_saved = self.app_height >= Some(header.height);
            if self.app_height == Some(header.height) {
                self.check_not_rolled_back(header.height, &before)?;
            }
            let known = corrected.take().map(|(_, results)| results);
            let results = match known.or_else(|| is_saved.then(|| before.clone())) {
                Some(results) => {
                    state.membership.begin_block(header, verifier);
                    duplicates.admit(&results.remembered(&body, genesis.retries_failures()));
                    results
                }
                None => {
                    let (app, state, duplicates) = (&mut *self.app, &mut state, &mut duplicates);
                    Machines { genesis, verifier, app, state, duplicates }.execute(header, &body)?
                }
            };
            if results != before {
                warn_of_correction(header.height, &before.app_hash, &results.app_hash);
                if indexed(&results) != indexed(&before) {
                    remove_tx_index(&root.dir)?;
                }
            }
            state.end_block(header, &results, params);
            commits.append(&Commit { results: results.encode()?, ..commit.clone() })?;
            commits.sync()?;
            ids.append(header.height, &results.remembered(&body, genesis.retries_failures()))?;
            if !is_saved {
                self.app.commit(header.height)?;
            }
        }
        end_segment(&mut commits, &mut ids, &state)
    }

    fn check_not_rolled_back(
        &self,
        height: Height,
        old: &BlockResults,
    ) -> Result<(), StorageError> {
        if !old.app_hash.is_empty() && old.app_hash != *self.app_hash {
            return Err(super::recovery::other_hash(height, self.app_hash, &old.app_hash));
        }
        tracing::warn!(%height, "the application was not rolled back, so its results so far stand");
        Ok(())
    }
}

/// What the index of transactions and events is made from.
fn indexed(results: &BlockResults) -> impl PartialEq {
    (&results.events, &results.txs, &results.skipped)
}

fn warn_of_correction(height: Height, before: &AppHash, now: &AppHash) {
    tracing::warn!(
        height = height.0,
        before = hex::encode(before),
        now = hex::encode(now),
        "the application gives other results than it did; no quorum has signed those, so these replace them"
    );
}
