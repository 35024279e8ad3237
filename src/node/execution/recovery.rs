//! At start-up, brings the application and the duplicate window up to the end of the commit log.

use super::application::{App, fitted};
use super::duplicates::DuplicateWindow;
use super::participants::Participants;
use crate::app::Position;
use crate::chain::{AppHash, Genesis, Height};
use crate::node::storage::{BlockResults, Reader, State, StorageError};
use crate::store::{Bodies, CommitSegment, IdLog, Root};

/// Returns the application's height (`None` if it is stateless) and its hash there. An application
/// that has executed nothing is given the genesis first.
pub fn handshake(
    app: &mut App,
    genesis: &Genesis,
) -> Result<(Option<Height>, AppHash), StorageError> {
    match app.0.position().map_err(|error| StorageError::app("report its height", &error))? {
        Position::After { height: height @ 1.., app_hash } => {
            Ok((Some(Height(height)), fitted(app_hash)))
        }
        Position::Stateless => Ok((None, app.init_chain(genesis)?)),
        _ => Ok((Some(genesis.first_height().minus(1)), app.init_chain(genesis)?)),
    }
}

pub fn ahead_of_log(app: Height, log: Height) -> StorageError {
    StorageError::new(format!(
        "the application is at height {app}, but this node's chain ends at {log}; \
         give the node its own application, or reset the application's state so that it replays the chain"
    ))
}

pub fn other_hash(height: Height, now: &AppHash, before: &AppHash) -> StorageError {
    StorageError::new(format!(
        "the application's hash after height {height} is {:?}, but this node recorded {:?}; \
         check that it is this chain's application, of the same version, and deterministic",
        hex::encode(now),
        hex::encode(before)
    ))
}

/// Executes again the blocks after `app_height`, and checks each hash against the first time. Above
/// `confirmed` it stops at the first block with another outcome, and returns that uncommitted.
pub fn replay(
    app: &mut App,
    genesis: &Genesis,
    reader: &Reader,
    app_height: Height,
    app_hash: &AppHash,
    confirmed: Height,
) -> Result<Option<(Height, BlockResults)>, StorageError> {
    let (status, next) = (reader.status(), app_height.next());
    let gone = || {
        StorageError::new(format!(
            "the application is at height {app_height}, but retention has dropped the blocks below {}; \
             restore the application's state from a backup, or copy another node's data",
            status.earliest
        ))
    };
    let recorded = match reader.results(app_height)? {
        Some(results) => results.app_hash.clone(),
        None => reader.checkpoint(next)?.ok_or_else(gone)?.app_hash(),
    };
    // Some ABCI applications return no hash with a block, and yet report one here.
    if !recorded.is_empty() && recorded != *app_hash {
        return Err(other_hash(app_height, app_hash, &recorded));
    }
    if next <= status.executed {
        tracing::info!(from = %next, to = %status.executed, "replaying blocks into the application");
    }
    for height in (next.0..=status.executed.0).map(Height) {
        let commit = reader.entry(height)?.ok_or_else(gone)?;
        let (header, body) = (&commit.block.header, reader.body(height)?.ok_or_else(gone)?);
        let State { membership, params, .. } = reader.checkpoint(height)?.ok_or_else(gone)?;
        let BlockResults {
            app_hash,
            validator_updates,
            misbehaviour,
            skipped,
            absentees,
            txs_root,
            ..
        } = BlockResults::of(&commit)?;
        let participants = Participants::of(genesis, header, &membership, absentees);
        let again = app.execute(header, &body, participants, misbehaviour, skipped)?;
        let same_hash = again.app_hash == app_hash;
        if height > confirmed && !(same_hash && again.validator_updates == validator_updates) {
            let params = params.and_then(|params| app.changed_params(&params));
            return Ok(Some((height, BlockResults { params, txs_root, ..again })));
        } else if !same_hash {
            return Err(other_hash(height, &again.app_hash, &app_hash));
        }
        app.commit(height)?;
    }
    Ok(None)
}

/// The id log is synced whenever a segment ends, so it can lack only blocks of the `last` one.
pub fn recover_duplicate_window(
    root: &Root,
    genesis: &Genesis,
    last: &CommitSegment,
) -> Result<(IdLog, DuplicateWindow), StorageError> {
    let params = &genesis.params.consensus;
    let mut window = DuplicateWindow::new(params.dedup_window_txs);
    let mut ids = IdLog::open(root, params, |ids| drop(window.admit(ids)))?;
    let known = ids.last().max(genesis.first_height().minus(1));
    let committed = last.first.plus(last.commits.len() as u64).minus(1);
    if known.next() < last.first || known > committed {
        return Err(StorageError::new(format!(
            "{} ends at height {known}, which does not fit the chain's end at {committed}; \
             files are missing from the data directory, or come from different backups",
            IdLog::folder(root).dir().display()
        )));
    }
    for (_, commit) in last.commits.iter().filter(|(_, commit)| commit.block.header.height > known)
    {
        let body = Bodies::new(root).body(&commit.block, &params.widest())?;
        let remembered = BlockResults::of(commit)?.remembered(&body, genesis.retries_failures());
        window.admit(&remembered);
        ids.append(commit.block.header.height, &remembered)?;
    }
    Ok((ids, window))
}
