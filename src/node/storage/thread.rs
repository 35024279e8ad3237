//! What the storage and execution threads have in common: their queues, their output, and how
//! they start, fail and stop.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::thread::JoinHandle;

use crossbeam::channel::{Receiver, Sender};

use super::{ExecutedBlock, Reader, StorageError};
use crate::chain::Params;
use crate::protocol::{Event, LinkId, Message};

pub enum Output {
    Event(Event),
    /// Part of the answer to [`crate::protocol::StorageAction::Serve`].
    Send {
        link: LinkId,
        message: Message,
    },
    /// Comes before the block's [`Event::Executed`].
    Block(Arc<ExecutedBlock>),
    /// The node must stop.
    Failed(StorageError),
}

/// Takes the threads' output. It must neither block for long nor drop anything.
pub type Sink = Arc<dyn Fn(Output) + Send + Sync>;

#[derive(Default)]
pub struct Counters {
    pub written_bytes: AtomicU64,
    pub log_syncs: AtomicU64,
    pub vote_syncs: AtomicU64,
}

/// `None` tells the thread to stop.
pub type Queue<T> = Sender<Option<T>>;
pub type Inbox<T> = Receiver<Option<T>>;

/// Queues `item`. If the thread is gone, it has already reported why.
pub fn post<T>(queue: &Queue<T>, item: T) {
    drop(queue.send(Some(item)));
}

/// What every thread has.
#[derive(Clone)]
pub struct Shared {
    pub params: Params,
    pub sink: Sink,
    pub reader: Reader,
    pub counters: Arc<Counters>,
}

impl Shared {
    pub fn emit(&self, event: Event) {
        (self.sink)(Output::Event(event));
    }
}

/// Waits for an item and yields it with all that are queued behind it, until told to stop.
pub fn groups<T>(inbox: &Inbox<T>) -> impl Iterator<Item = Vec<T>> {
    let mut stopped = false;
    std::iter::from_fn(move || {
        let mut group = vec![(!stopped).then(|| inbox.recv().ok())???];
        for item in inbox.try_iter() {
            stopped |= item.is_none();
            group.extend(item);
        }
        Some(group)
    })
}

/// One of the threads.
pub struct Worker {
    stop: Box<dyn FnOnce() + Send + Sync>,
    thread: JoinHandle<Result<(), StorageError>>,
}

impl Worker {
    pub fn spawn<T: Send + 'static>(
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

    /// Lets the thread finish what is queued, and joins it.
    pub fn finish(self) -> Result<(), StorageError> {
        (self.stop)();
        self.thread.join().unwrap_or_else(|_| Err(panicked()))
    }
}

fn panicked() -> StorageError {
    StorageError::new("the application or a storage thread panicked")
}
