//! The threads that do a node's blocking work: files, block bodies and the application.
//!
//! | thread | actions |
//! |---|---|
//! | `duet-body` | `Build`, `Assemble` |
//! | `duet-log` | `Store` |
//! | `duet-votes` | `Record` |
//! | `duet-exec` | `Commit`; in strict mode `Build` and `Assemble` too, to keep ABCI's order |
//! | `duet-serve` | `Serve` |
//! | `duet-index` | none; it follows the executed blocks, if transactions are indexed |
//!
//! Their queues need no bound of their own, because the protocol limits what it has unanswered: by
//! its window, its horizon, and a few reads for each peer. A thread that fails reports why and
//! answers nothing further.

mod error;
mod executor;
mod machine;
mod open;
mod reader;
mod results;
mod retention;
mod state;
mod strict;
#[cfg(test)]
mod tests;
mod tx_index;
mod verify;
mod window;
mod workers;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::JoinHandle;
use std::time::SystemTime;

use crossbeam::channel::{Receiver, Sender};

pub use error::StorageError;
pub use reader::Reader;
pub use results::{BlockResults, ExecutedBlock};
pub use retention::Retention;
pub use verify::{Verified, verify};

use self::executor::{Decided, Task};
use self::workers::Shared;
use crate::app::Application;
use crate::chain::{Bitmap, Bls, Body, Genesis, Header, Height, NodeId, Record};
use crate::protocol::{BodyAction, Event, LinkId, Message, Part, Recovered, StorageAction};
use crate::store::{Catalog, OsDisk, Root};

#[derive(Clone, Debug)]
pub struct StorageConfig {
    /// The home's `data` directory.
    pub dir: PathBuf,
    pub retention: Retention,
    pub segment_bytes: u64,
    /// Whether to keep the index from a transaction's SHA-256 to its place.
    pub index_txs: bool,
    /// This node, which strict mode names to the application as the proposer.
    pub id: NodeId,
    /// Validators that every plan leaves out of the ring, for the paper's crash experiments.
    pub not_proposing: Bitmap,
}

#[cfg(test)]
impl StorageConfig {
    pub fn new(dir: impl Into<PathBuf>) -> Self {
        Self {
            dir: dir.into(),
            retention: Retention::default(),
            segment_bytes: 64_000_000,
            index_txs: false,
            id: NodeId([0; 32]),
            not_proposing: Bitmap::default(),
        }
    }
}

pub enum Output {
    Event(Event),
    /// Part of the answer to [`StorageAction::Serve`].
    Send {
        link: LinkId,
        message: Message,
    },
    /// Comes just before the block's [`Event::Executed`].
    Block(Arc<ExecutedBlock>),
    /// The node must stop.
    Failed(StorageError),
}

/// Takes the threads' output. It must neither block for long nor drop anything.
pub type Sink = Arc<dyn Fn(Output) + Send + Sync>;

#[derive(Clone, Copy, Debug, Default)]
pub struct StorageStats {
    pub body_queue: usize,
    pub log_queue: usize,
    pub vote_queue: usize,
    pub execute_queue: usize,
    pub serve_queue: usize,
    /// The size of the body and commit logs.
    pub log_bytes: u64,
    /// Body bytes written since the start.
    pub written_bytes: u64,
    /// Groups of bodies or commits that were made durable.
    pub log_syncs: u64,
    pub vote_syncs: u64,
}

#[derive(Default)]
struct Counters {
    written_bytes: AtomicU64,
    log_syncs: AtomicU64,
    vote_syncs: AtomicU64,
}

/// `None` tells the thread to stop.
type Queue<T> = Sender<Option<T>>;
type Inbox<T> = Receiver<Option<T>>;

/// Hands actions to the threads, from anywhere.
#[derive(Clone)]
pub struct StorageHandle {
    strict: bool,
    body: Queue<BodyAction>,
    log: Queue<(Arc<Header>, Arc<Body>)>,
    votes: Queue<Record>,
    execute: Queue<Task>,
    serve: Queue<(LinkId, Height, Part)>,
    counters: Arc<Counters>,
    catalogs: [Catalog; 2],
}

/// A thread that is gone has already reported why.
fn post<T>(queue: &Queue<T>, item: T) {
    drop(queue.send(Some(item)));
}

impl StorageHandle {
    /// Never blocks.
    pub fn submit_body(&self, action: BodyAction) {
        if self.strict {
            post(&self.execute, Task::Consult(action));
        } else {
            post(&self.body, action);
        }
    }

    /// Never blocks.
    pub fn submit(&self, action: StorageAction) {
        match action {
            StorageAction::Store { header, body } => post(&self.log, (header, body)),
            StorageAction::Record(record) => post(&self.votes, record),
            StorageAction::Commit { header, certificate, body } => {
                let (certificate, at) = (certificate.certificate(), SystemTime::now());
                post(&self.execute, Task::Decided(Decided { header, certificate, body, at }));
            }
            StorageAction::Serve { link, height, part } => post(&self.serve, (link, height, part)),
        }
    }

    pub fn stats(&self) -> StorageStats {
        StorageStats {
            body_queue: self.body.len(),
            log_queue: self.log.len(),
            vote_queue: self.votes.len(),
            execute_queue: self.execute.len(),
            serve_queue: self.serve.len(),
            log_bytes: self.catalogs.iter().map(|catalog| catalog.bytes_from(Height(0))).sum(),
            written_bytes: self.counters.written_bytes.load(Ordering::Relaxed),
            log_syncs: self.counters.log_syncs.load(Ordering::Relaxed),
            vote_syncs: self.counters.vote_syncs.load(Ordering::Relaxed),
        }
    }
}

/// One of the threads.
struct Worker {
    stop: Box<dyn FnOnce() + Send + Sync>,
    thread: JoinHandle<Result<(), StorageError>>,
}

impl Worker {
    fn spawn<T: Send + 'static>(
        name: &str,
        (queue, inbox): (Queue<T>, Inbox<T>),
        shared: &Shared,
        work: impl FnOnce(&Shared, &Inbox<T>) -> Result<(), StorageError> + Send + 'static,
    ) -> Result<Self, StorageError> {
        let (shared, sink) = (shared.clone(), Arc::clone(&shared.sink));
        let thread = std::thread::Builder::new()
            .name(name.into())
            .spawn(move || {
                // In an embedder's process, a panic of the application need not abort.
                catch_unwind(AssertUnwindSafe(|| work(&shared, &inbox)))
                    .unwrap_or_else(|_| Err(panicked()))
                    .inspect_err(|error| sink(Output::Failed(error.clone())))
            })
            .map_err(|error| StorageError::new(format!("cannot start thread {name}: {error}")))?;
        Ok(Self { stop: Box::new(move || drop(queue.send(None))), thread })
    }

    fn finish(self) -> Result<(), StorageError> {
        (self.stop)();
        self.thread.join().unwrap_or_else(|_| Err(panicked()))
    }
}

fn panicked() -> StorageError {
    StorageError::new("the application or a storage thread panicked")
}

/// The running threads. Dropping it closes it.
pub struct Storage {
    handle: StorageHandle,
    reader: Reader,
    /// Each feeds only those after it, so they stop in this order.
    workers: Vec<Worker>,
}

impl Storage {
    /// Repairs what a crash left, brings `app` up to the last commit, and starts the threads. They
    /// inherit the caller's CPU affinity. The caller holds the home's lock.
    pub fn open(
        config: StorageConfig,
        genesis: Arc<Genesis>,
        app: Box<dyn Application>,
        sink: Sink,
    ) -> Result<(Self, Recovered), StorageError> {
        let root = Root { disk: Arc::new(OsDisk), dir: config.dir.clone(), genesis: genesis.id() };
        open::open(&root, &config, genesis, Arc::new(Bls::default()), app, &sink)
    }

    pub fn handle(&self) -> StorageHandle {
        self.handle.clone()
    }

    pub fn reader(&self) -> Reader {
        self.reader.clone()
    }

    /// Finishes the queued work, and lets the application save its state.
    pub fn close(mut self) -> Result<(), StorageError> {
        self.finish()
    }

    fn finish(&mut self) -> Result<(), StorageError> {
        let outcomes: Vec<_> = self.workers.drain(..).map(Worker::finish).collect();
        outcomes.into_iter().collect()
    }
}

impl Drop for Storage {
    fn drop(&mut self) {
        // The sink has had any error already.
        drop(self.finish());
    }
}
