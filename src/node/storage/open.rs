//! Start-up: from whatever is on disk to running threads.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use crossbeam::channel::{bounded, unbounded};

use super::executor::{Executor, end_segment};
use super::machine::{Machine, Parties};
use super::state::State;
use super::tx_index::TxIndex;
use super::window::Window;
use super::workers::{self, Shared};
use super::{
    BlockResults, Reader, Sink, Storage, StorageConfig, StorageError, StorageHandle, Worker,
};
use crate::app::{Application, Position};
use crate::chain::{AppHash, Bitmap, Genesis, Height, Verifier};
use crate::protocol::Recovered;
use crate::store::{Bodies, BodyLog, CommitLog, CommitSegment, IdLog, Root, VoteLog};
use crate::topology::Plan;

/// How many executed blocks may wait for the index. Each keeps its body in memory.
const INDEX_QUEUE_BLOCKS: usize = 4;

pub fn open(
    root: &Root,
    config: &StorageConfig,
    genesis: Arc<Genesis>,
    verifier: Arc<dyn Verifier>,
    app: Box<dyn Application>,
    sink: &Sink,
) -> Result<(Storage, Recovered), StorageError> {
    let (params, mut machine) = (genesis.params, Machine(app));
    let (app_height, app_hash) = greet(&mut machine, &genesis)?;
    if let Some(height) = app_height.filter(|height| height.0 > 0 && !CommitLog::exists(root)) {
        return Err(ahead(height, Height(0)));
    }
    let first_state = State::at_genesis(&genesis, app_hash.clone());
    let (mut commits, segment) = CommitLog::open(root, &first_state.encode()?)?;
    let state = State::after(&segment, &params.consensus, &*verifier)?;
    let (last, segment_bytes) =
        (state.height(), config.retention.segment_bytes(config.segment_bytes));
    let (votes, records) = VoteLog::open(root, last)?;
    let (body_log, stored) = BodyLog::open(root, last, segment_bytes)?;
    let (bodies, segments) = (Bodies::new(root), commits.commits().catalog().clone());
    let index = config.index_txs.then(|| TxIndex::open(root.dir.join("tx-index"), segments, last));
    let index = index.transpose()?;
    let (mut ids, window) = recall_window(root, &genesis, &segment)?;
    // A crash can fall between a block that makes a view and the end of its segment.
    if State::decode(&segment.checkpoint.1)?.membership.latest_view()
        != state.membership.latest_view()
    {
        end_segment(&mut commits, &mut ids, &state)?;
    }
    let (readable, app) = (commits.commits().clone(), machine.0.reader());
    let reader =
        Reader::new(params.consensus, readable, bodies.clone(), app, index.clone(), &state)?;
    if let Some(height) = app_height {
        replay(&mut machine, &reader, height, &app_hash)?;
    }
    let blocks = (stored.iter())
        .map(|block| {
            Ok((Arc::clone(&block.header), Arc::new(bodies.body(block, &params.consensus)?)))
        })
        .collect::<Result<_, StorageError>>()?;
    let recovered = Recovered {
        last: state.last.clone(),
        earliest: reader.status().earliest,
        app_hashes: state.app_hashes.clone(),
        plans: plans(&state, &genesis, &config.not_proposing),
        membership: Some(reader.membership()),
        records,
        blocks,
    };
    let executor = Executor {
        shared: Shared { params, sink: Arc::clone(sink), reader, counters: Arc::default() },
        id: config.id,
        not_proposing: config.not_proposing.clone(),
        machine,
        state,
        window,
        verifier,
        commits,
        ids,
        retention: config.retention,
        segment_bytes,
        body_segments: body_log.catalog(),
        index: None,
        stored: stored.into_iter().map(|block| (block.header.id(), block)).collect(),
        decided: VecDeque::new(),
    };
    Ok((start(executor, body_log, votes, index)?, recovered))
}

/// The application's height, unless it has no state, and its hash there.
fn greet(
    machine: &mut Machine,
    genesis: &Genesis,
) -> Result<(Option<Height>, AppHash), StorageError> {
    match machine.0.position().map_err(|error| StorageError::app("report its height", &error))? {
        Position::After { height: height @ 1.., app_hash } => Ok((Some(Height(height)), app_hash)),
        Position::Stateless => Ok((None, machine.init_chain(genesis)?)),
        _ => Ok((Some(Height(0)), machine.init_chain(genesis)?)),
    }
}

fn ahead(app: Height, log: Height) -> StorageError {
    StorageError::new(format!(
        "the application is at height {app}, but this node's chain ends at {log}; \
         give the node its own application, or reset the application's state so that it replays the chain"
    ))
}

/// Executes again the blocks after `app_height`, and checks each hash against the first time.
fn replay(
    machine: &mut Machine,
    reader: &Reader,
    app_height: Height,
    app_hash: &AppHash,
) -> Result<(), StorageError> {
    let (status, next) = (reader.status(), app_height.next());
    let gone = || {
        StorageError::new(format!(
            "the application is at height {app_height}, but retention has dropped the blocks below {}; \
             restore the application's state from a backup, or copy another node's data",
            status.earliest
        ))
    };
    let same = |height: Height, now: &AppHash, before: &AppHash| {
        if now == before {
            return Ok(());
        }
        Err(StorageError::new(format!(
            "the application's hash after height {height} is {:?}, but this node recorded {:?}; \
             check that it is this chain's application, of the same version, and deterministic",
            hex::encode(now),
            hex::encode(before)
        )))
    };
    if app_height > status.executed {
        return Err(ahead(app_height, status.executed));
    }
    let recorded = match reader.results(app_height)? {
        Some(results) => results.app_hash.clone(),
        None => reader.checkpoint(next)?.ok_or_else(gone)?.app_hash(),
    };
    // Some ABCI applications return no hash with a block, and yet report one here.
    if !recorded.is_empty() {
        same(app_height, app_hash, &recorded)?;
    }
    if next <= status.executed {
        tracing::info!(from = %next, to = %status.executed, "replaying blocks into the application");
    }
    for height in (next.0..=status.executed.0).map(Height) {
        let commit = reader.entry(height)?.ok_or_else(gone)?;
        let (header, body) = (&commit.block.header, reader.body(height)?.ok_or_else(gone)?);
        let parties = Parties::of(header, &reader.checkpoint(height)?.ok_or_else(gone)?.membership);
        let BlockResults { app_hash, misbehaviour, skipped, .. } = BlockResults::of(&commit)?;
        let again = machine.execute(header, &body, &parties, misbehaviour, skipped)?;
        same(height, &again.app_hash, &app_hash)?;
        machine.commit(height)?;
    }
    Ok(())
}

/// The id log is synced whenever a segment ends, so it can lack only blocks of the `last` one.
fn recall_window(
    root: &Root,
    genesis: &Genesis,
    last: &CommitSegment,
) -> Result<(IdLog, Window), StorageError> {
    let params = &genesis.params.consensus;
    let mut window = Window::new(params.dedup_window_txs);
    let mut ids = IdLog::open(root, params.dedup_window_txs, |ids| drop(window.admit(ids)))?;
    let (known, committed) = (ids.last(), last.first.plus(last.commits.len() as u64).minus(1));
    if known.next() < last.first || known > committed {
        return Err(StorageError::new(format!(
            "{} ends at height {known}, which does not fit the chain's end at {committed}; \
             files are missing from the data directory, or come from different backups",
            IdLog::folder(root).dir().display()
        )));
    }
    for (_, commit) in last.commits.iter().filter(|(_, commit)| commit.block.header.height > known)
    {
        let body = Bodies::new(root).body(&commit.block, params)?;
        window.admit(body.tx_ids());
        ids.append(commit.block.header.height, body.tx_ids())?;
    }
    Ok((ids, window))
}

fn plans(state: &State, genesis: &Genesis, excluded: &Bitmap) -> BTreeMap<Height, Arc<Plan>> {
    (state.membership.views_from(state.height()))
        .map(|(from, view)| (from, Plan::derive(view.clone(), &genesis.params.topology)))
        .map(|(from, plan)| (from, Arc::new(plan.without_proposers(excluded))))
        .collect()
}

fn start(
    mut executor: Executor,
    body_log: BodyLog,
    vote_log: VoteLog,
    index: Option<TxIndex>,
) -> Result<Storage, StorageError> {
    let shared = executor.shared.clone();
    let (body, log, votes, execute, serve) =
        (unbounded(), unbounded(), unbounded(), unbounded(), unbounded());
    let handle = StorageHandle {
        strict: shared.params.consensus.strict_abci,
        body: body.0.clone(),
        log: log.0.clone(),
        votes: votes.0.clone(),
        execute: execute.0.clone(),
        serve: serve.0.clone(),
        counters: Arc::clone(&shared.counters),
        catalogs: [executor.commits.commits().catalog().clone(), body_log.catalog()],
    };
    // From here on, an early return stops the threads that have started.
    let mut storage = Storage { handle, reader: shared.reader.clone(), workers: Vec::new() };
    let known = executor.stored.iter().map(|(id, block)| (*id, block.header.height)).collect();
    let (indexing, to_executor) = (bounded(INDEX_QUEUE_BLOCKS), execute.0.clone());
    executor.index = index.as_ref().map(|_| indexing.0.clone());
    let workers = &mut storage.workers;
    workers.push(Worker::spawn("duet-body", body, &shared, workers::shape_bodies)?);
    workers.push(Worker::spawn("duet-serve", serve, &shared, workers::serve_peers)?);
    workers.push(Worker::spawn("duet-votes", votes, &shared, |shared, inbox| {
        workers::record_votes(shared, inbox, vote_log)
    })?);
    workers.push(Worker::spawn("duet-log", log, &shared, move |shared, inbox| {
        workers::store_blocks(shared, inbox, body_log, known, &to_executor)
    })?);
    workers.push(Worker::spawn("duet-exec", execute, &shared, |_, inbox| executor.run(inbox))?);
    if let Some(index) = index {
        workers.push(Worker::spawn("duet-index", indexing, &shared, move |shared, inbox| {
            index.follow(&shared.reader, inbox)
        })?);
    }
    Ok(storage)
}
