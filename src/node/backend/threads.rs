//! Starts the threads, joins them by queues, and stops them in order.

use std::sync::Arc;

use crossbeam::channel::{Receiver, bounded, unbounded};

use super::BackendHandle;
use crate::app::{AppReader, Application};
use crate::node::execution::{
    DerivePlan, Executor, Task, Unplanned, build_and_assemble, report_executed,
};
use crate::node::pending::Pending;
use crate::node::snapshots::{Capture, make_snapshots, serve_snapshots};
use crate::node::storage::{self, Inbox, Reader, StorageError, TxIndex, Worker, post};
use crate::store::{BodyLog, VoteLog};

/// How many executed blocks may wait for the index. Each keeps its body in memory.
const INDEX_QUEUE_BLOCKS: usize = 4;

/// How many reads of snapshots may wait.
const PIECE_QUEUE_READS: usize = 64;

/// The running threads. Dropping it closes it.
pub struct Backend {
    handle: BackendHandle,
    reader: Reader,
    app: Arc<dyn AppReader>,
    pending: Option<Arc<Pending>>,
    /// Has the application once execution has ended.
    released: Receiver<Box<dyn Application>>,
    /// Each feeds only those after it, so they stop in this order.
    workers: Vec<Worker>,
}

impl Backend {
    pub(super) fn start(
        mut executor: Executor,
        body_log: BodyLog,
        vote_log: VoteLog,
        index: Option<TxIndex>,
        (unplanned, derive): (Inbox<Unplanned>, DerivePlan),
        captured: Inbox<Capture>,
    ) -> Result<Self, StorageError> {
        let shared = executor.shared.clone();
        let cpus = std::thread::available_parallelism().map_or(1, usize::from);
        let bodies: Vec<_> = (0..crate::cpus::body_threads(cpus)).map(|_| unbounded()).collect();
        let (log, votes, execute, serve) = (unbounded(), unbounded(), unbounded(), unbounded());
        let (pieces, shelf) = (bounded(PIECE_QUEUE_READS), executor.snapshots.shelf.clone());
        let capturing = (executor.snapshots.captures.clone(), captured);
        let handle = BackendHandle {
            strict: shared.params.consensus.strict_abci,
            bodies: bodies.iter().map(|(queue, _)| queue.clone()).collect(),
            log: log.0.clone(),
            votes: votes.0.clone(),
            execute: execute.0.clone(),
            serve: serve.0.clone(),
            pieces: pieces.0.clone(),
            snapshots: shelf.clone(),
            counters: Arc::clone(&shared.counters),
            catalogs: [executor.commits.commits().catalog().clone(), body_log.catalog()],
        };
        // From here on, an early return stops the threads that have started.
        let (reader, app) = (shared.reader.clone(), executor.app.0.reader());
        let pending = executor.pending.clone();
        let (release, released) = bounded(1);
        let mut backend = Self { handle, reader, app, pending, released, workers: Vec::new() };
        let known = executor.stored.iter().map(|(id, block)| (*id, block.header.height)).collect();
        let (indexing, to_executor) = (bounded(INDEX_QUEUE_BLOCKS), execute.0.clone());
        executor.index = index.as_ref().map(|_| indexing.0.clone());
        let planning = (executor.planner.clone(), unplanned);
        let workers = &mut backend.workers;
        for body in bodies {
            workers.push(Worker::spawn("duet-body", body, &shared, build_and_assemble)?);
        }
        workers.push(Worker::spawn("duet-serve", serve, &shared, storage::serve_peers)?);
        workers.push(Worker::spawn("duet-votes", votes, &shared, |shared, inbox| {
            storage::record_votes(shared, inbox, vote_log)
        })?);
        workers.push(Worker::spawn("duet-log", log, &shared, move |shared, inbox| {
            storage::store_blocks(shared, inbox, body_log, known, |block| {
                post(&to_executor, Task::Stored(block))
            })
        })?);
        workers.push(Worker::spawn("duet-exec", execute, &shared, move |_, inbox| {
            executor.run(inbox).map(|app| drop(release.send(app.0)))
        })?);
        let served = shelf.clone();
        workers.push(Worker::spawn("duet-pieces", pieces, &shared, move |shared, inbox| {
            serve_snapshots(shared, inbox, &served)
        })?);
        workers.push(Worker::spawn("duet-snapshot", capturing, &shared, move |shared, inbox| {
            make_snapshots(shared, inbox, &shelf);
            Ok(())
        })?);
        workers.push(Worker::spawn("duet-plan", planning, &shared, move |shared, inbox| {
            report_executed(shared, inbox, &derive);
            Ok(())
        })?);
        if let Some(index) = index {
            workers.push(Worker::spawn("duet-index", indexing, &shared, move |shared, inbox| {
                storage::index_blocks(&index, &shared.reader, inbox)
            })?);
        }
        Ok(backend)
    }

    pub fn handle(&self) -> BackendHandle {
        self.handle.clone()
    }

    pub fn reader(&self) -> Reader {
        self.reader.clone()
    }

    /// The side of the application that clients reach.
    pub fn app(&self) -> Arc<dyn AppReader> {
        Arc::clone(&self.app)
    }

    pub fn pending(&self) -> Option<Arc<Pending>> {
        self.pending.clone()
    }

    /// Finishes the queued work, lets the application save its state, and gives it back.
    pub fn close(mut self) -> Result<Box<dyn Application>, StorageError> {
        self.finish()?;
        self.released.try_recv().or(Err(StorageError::new("execution has ended early")))
    }

    fn finish(&mut self) -> Result<(), StorageError> {
        let outcomes: Vec<_> = self.workers.drain(..).map(Worker::finish).collect();
        outcomes.into_iter().collect()
    }
}

impl Drop for Backend {
    fn drop(&mut self) {
        // The sink has had any error already.
        drop(self.finish());
    }
}
