//! Puts a fetched snapshot in the place of the node's state. The vote log is never touched.
//!
//! The application goes first, then the logs, and the snapshot's file goes last. Each step may
//! be repeated, so after a crash the next start just does them again.

use std::fs;
use std::io::{self, Read};
use std::time::Instant;

use anyhow::{Context, Result, anyhow, ensure};

use super::Joining;
use super::progress::{Reporter, share};
use crate::app::database::wait_until_all_are_closed;
use crate::app::{Application, Position};
use crate::chain::Height;
use crate::node::execution::fitted;
use crate::node::snapshots::{NodeState, Shelf, SnapshotFile};
use crate::node::storage::{State, StorageError};
use crate::store::{CommitLog, IdLog, clear};

/// What a snapshot makes obsolete. The commit log is last, since it shows what the others are of.
const REPLACED: [&str; 5] = ["redo", "tx-index", "ids", "blocks", "commits"];

const IDS_PER_FRAME: usize = 65_536;

impl Joining<'_> {
    /// Does nothing unless a fetched snapshot waits.
    pub(super) fn restore(&self, app: &mut dyn Application) -> Result<()> {
        let path = self.staging().fetched();
        if !path.try_exists()? {
            return Ok(());
        }
        let started = Instant::now();
        let restored = SnapshotFile::open(&path).map_err(Into::into);
        let height = restored.and_then(|file| self.restore_from(&file, app)).with_context(|| {
            format!(
                "cannot restore the snapshot {}, which the next start tries again unless it is removed",
                path.display()
            )
        })?;
        // A node that makes snapshots keeps this one in place of its own, and so can vouch at once.
        let shelf = Shelf::open(&self.root.dir, Height(0))?;
        let policy = self.config.snapshot_policy(self.genesis.params.consensus.max_block_bytes);
        let keeps = policy.is_some_and(|policy| policy.from_the_start);
        let moved =
            if keeps { fs::rename(&path, shelf.path(height)) } else { fs::remove_file(&path) };
        moved.with_context(|| format!("cannot move {} away", path.display()))?;
        // Were it to come back after a power cut, it would undo the blocks since.
        self.root.disk.sync_dir(&self.staging().dir)?;
        let ms = started.elapsed().as_millis();
        tracing::info!(height = height.0, ms, "state sync: restored the snapshot");
        Ok(())
    }

    fn restore_from(&self, file: &SnapshotFile, app: &mut dyn Application) -> Result<Height> {
        let (height, bytes) = (file.manifest.height, file.manifest.bytes);
        let mut reporter = Reporter::start(self.rpc_listener)?;
        let mut input = file.reader(|done_bytes| {
            reporter.step(format!("restored {} of height {height}", share(done_bytes, bytes)));
            if (self.is_stopping)() {
                Err(io::Error::other("the node is stopping"))
            } else {
                Ok(())
            }
        })?;
        let node = NodeState::read(&mut input)?;
        let state = State::decode(&node.checkpoint)?;
        ensure!(state.height() == height, "it holds height {}, not {height}", state.height());
        restore_application(app, &state, &mut input)?;
        self.clear_logs(height)?;
        let mut ids = IdLog::open(&self.root, &self.genesis.params.consensus, |_| ())?;
        node.ids.chunks(IDS_PER_FRAME).try_for_each(|some| ids.append(height, some))?;
        ids.sync(height)?;
        CommitLog::create(&self.root, height.next(), &node.checkpoint)?;
        Ok(height)
    }

    /// A node that was meant to keep every block has its old logs moved aside.
    fn clear_logs(&self, height: Height) -> Result<()> {
        let (data, storage) = (&self.root.dir, &self.config.storage);
        let aside = data.join(format!("before-{height}"));
        if (storage.retain_blocks, storage.retain_bytes) == (0, 0)
            && self.own_state()?.last.is_some_and(|last| last.height < height)
        {
            self.root.disk.create_dir(&aside)?;
            tracing::info!(dir = %aside.display(), "state sync: moving the old blocks aside");
        }
        wait_until_all_are_closed();
        for name in REPLACED {
            let (old, kept) = (data.join(name), aside.join(name));
            let cleared = match old.try_exists()? {
                false => Ok(()),
                true if aside.try_exists()? && !kept.try_exists()? => fs::rename(&old, kept),
                true => clear(&old),
            };
            cleared.with_context(|| format!("cannot clear {}", old.display()))?;
        }
        Ok(self.root.disk.sync_dir(data)?)
    }
}

fn restore_application(
    app: &mut dyn Application,
    state: &State,
    input: &mut dyn Read,
) -> Result<()> {
    let (height, app_hash) = (state.height().0, state.app_hash());
    let position = |app: &mut dyn Application| {
        app.position().map_err(|error| StorageError::app("report its height", &error))
    };
    // Some ABCI applications return no hash with a block, and yet report one.
    let is_restored = |position: &Position| {
        matches!(position, Position::After { height: at, app_hash: hash }
            if *at == height && (fitted(hash.clone()) == app_hash || app_hash.is_empty()))
    };
    if is_restored(&position(app)?) {
        return Ok(());
    }
    app.restore(height, &app_hash, input)
        .map_err(|error| StorageError::app("restore it", &error))?;
    let found = match position(app)? {
        position if is_restored(&position) => return Ok(()),
        Position::Stateless => return Ok(()),
        Position::Empty => "no state".into(),
        Position::After { height, app_hash } => {
            format!("height {height} and hash {}", hex::encode(app_hash))
        }
    };
    Err(anyhow!(
        "the application then reports {found}, in place of height {height} and hash {}; check that \
         it is this chain's application, of the same version",
        hex::encode(&app_hash)
    ))
}
