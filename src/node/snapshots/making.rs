//! Making snapshots. Execution only freezes the state; a thread of low priority writes it.

use std::fs;
use std::io::{self, Write};
use std::num::NonZeroU64;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant, UNIX_EPOCH};

use super::{NodeState, PieceFile, Shelf};
use crate::app::{AppError, Application, Saved, Snapshot};
use crate::chain::{Hash, Header, Height};
use crate::node::storage::{Inbox, Queue, Shared, StorageError, post};
use crate::protocol::Event;
use crate::protocol::state_sync::{MAX_SNAPSHOT_BYTES, Manifest, PIECE_BYTES, SnapshotSchedule};

/// A node that executes blocks this old is catching up, and its peers have newer snapshots.
const STALE: Duration = Duration::from_secs(600);

const NICENESS: i32 = 10;

#[derive(Clone, Debug)]
pub struct SnapshotPolicy {
    pub schedule: SnapshotSchedule,
    /// Otherwise none is made until the application asks for pruning.
    pub from_the_start: bool,
    pub kept: usize,
}

/// The state after one height, frozen.
pub struct Capture {
    height: Height,
    time_ms: u64,
    node: NodeState,
    app: Snapshot,
    kept: usize,
    flags: Arc<Flags>,
}

#[derive(Default)]
struct Flags {
    busy: AtomicBool,
    stopping: AtomicBool,
}

/// Execution's end. Dropping it abandons the snapshot that is being written.
pub struct Snapshotter {
    /// `None` if it makes none.
    policy: Option<SnapshotPolicy>,
    pub shelf: Shelf,
    pub captures: Queue<Capture>,
    flags: Arc<Flags>,
}

impl Snapshotter {
    pub fn new(policy: Option<SnapshotPolicy>, shelf: Shelf, captures: Queue<Capture>) -> Self {
        Self { policy, shelf, captures, flags: Arc::default() }
    }

    /// Call it for every block in turn. A height is passed over while the last is still being written.
    pub fn is_due(&mut self, header: &Header, app: &mut dyn Application) -> bool {
        let Some(policy) = self.policy.as_mut().filter(|it| it.from_the_start) else {
            return false;
        };
        if let Some(heights) = app.snapshot_interval() {
            let every = NonZeroU64::new(heights).unwrap_or(NonZeroU64::MAX);
            policy.schedule = SnapshotSchedule::Every(every);
        }
        let last_bytes = self.shelf.newest().map_or(0, |manifest| manifest.bytes);
        let now = UNIX_EPOCH.elapsed().unwrap_or_default();
        policy.schedule.is_due(header.height, header.time_ms, last_bytes)
            && now.saturating_sub(Duration::from_millis(header.time_ms)) < STALE
            && !self.flags.busy.load(SeqCst)
    }

    pub fn on_commit(&mut self, saved: Saved) {
        if let Some(policy) = &mut self.policy {
            policy.from_the_start |= saved.retain_height.is_some();
        }
    }

    /// The application has just committed `block`, which was due.
    pub fn capture(
        &mut self,
        block: &Header,
        app: &mut dyn Application,
        node: impl FnOnce() -> Result<NodeState, StorageError>,
    ) -> Result<(), StorageError> {
        let (height, time_ms) = (block.height, block.time_ms);
        let failed = |error| StorageError::app(format_args!("freeze height {height}"), &error);
        if let (Some(policy), Some(app)) = (&self.policy, app.snapshot().map_err(failed)?) {
            self.flags.busy.store(true, SeqCst);
            let (kept, flags) = (policy.kept, Arc::clone(&self.flags));
            post(&self.captures, Capture { height, time_ms, node: node()?, app, kept, flags });
        }
        Ok(())
    }
}

impl Drop for Snapshotter {
    fn drop(&mut self) {
        self.flags.stopping.store(true, SeqCst);
    }
}

/// A snapshot that fails is only logged, since the chain does not need it.
pub fn make_snapshots(shared: &Shared, inbox: &Inbox<Capture>, shelf: &Shelf) {
    // On Linux a priority is a thread's own. If it cannot be lowered, snapshots only cost more.
    let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), NICENESS);
    if shelf.newest().is_some() {
        shared.emit(Event::Snapshots(shelf.manifests()));
    }
    let mut warned = false;
    while let Ok(Some(capture)) = inbox.recv() {
        let (height, flags, started) = (capture.height.0, capture.flags.clone(), Instant::now());
        let previous = shelf.newest().map(|manifest| manifest.height);
        match make(capture, shelf) {
            Ok(bytes) => {
                tracing::info!(height, bytes, ms = started.elapsed().as_millis(), "snapshot made")
            }
            Err(error) => {
                drop(fs::remove_file(shelf.draft_path()));
                if !flags.stopping.load(SeqCst) {
                    let dir = shelf.dir().display();
                    tracing::warn!(height, %dir, %error, "cannot make a snapshot");
                }
            }
        }
        flags.busy.store(false, SeqCst);
        shared.emit(Event::Snapshots(shelf.manifests()));
        let earliest = shared.reader.status().earliest;
        if previous.is_some_and(|it| it.next() < earliest) && !std::mem::replace(&mut warned, true)
        {
            tracing::warn!(
                "the blocks after a snapshot were dropped before the next one was made, so at times \
                 no node can join from this one; raise storage.retain_blocks or storage.retain_bytes"
            );
        }
    }
}

/// Returns the snapshot's size.
fn make(capture: Capture, shelf: &Shelf) -> Result<u64, AppError> {
    let Capture { height, time_ms, node, app, kept, flags } = capture;
    fs::create_dir_all(shelf.dir())?;
    let mut out = Cutter {
        file: PieceFile::open(shelf.draft_path())?,
        piece: Vec::with_capacity(PIECE_BYTES),
        digests: Vec::new(),
        bytes: 0,
        stopping: &flags.stopping,
    };
    node.write(&mut out)?;
    drop(node);
    app(&mut out)?;
    out.end_piece()?;
    let Cutter { mut file, digests, bytes, .. } = out;
    let (manifest, index) = Manifest::new(height, time_ms, bytes, &digests);
    for (piece, data) in (manifest.data_pieces()..).zip(index.chunks(PIECE_BYTES)) {
        file.write(piece, data)?;
    }
    shelf.add(file.finish(Arc::new(manifest), shelf.path(height))?, kept)?;
    Ok(bytes)
}

/// Cuts a stream into pieces.
struct Cutter<'a> {
    file: PieceFile,
    piece: Vec<u8>,
    digests: Vec<Hash>,
    bytes: u64,
    stopping: &'a AtomicBool,
}

impl Cutter<'_> {
    fn end_piece(&mut self) -> io::Result<()> {
        self.flush()?;
        self.bytes += self.piece.len() as u64;
        if self.bytes > MAX_SNAPSHOT_BYTES {
            return Err(io::Error::other(format!("it is over {MAX_SNAPSHOT_BYTES} bytes")));
        }
        self.file.write(self.digests.len() as u32, &self.piece)?;
        self.digests.push(Hash::of(&self.piece));
        self.piece.clear();
        Ok(())
    }
}

impl Write for Cutter<'_> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        if self.piece.len() == PIECE_BYTES && !data.is_empty() {
            self.end_piece()?;
        }
        let taken = data.len().min(PIECE_BYTES - self.piece.len());
        self.piece.extend_from_slice(&data[..taken]);
        Ok(taken)
    }

    /// Pieces must not depend on when an application flushes, so this only tells it when to stop.
    fn flush(&mut self) -> io::Result<()> {
        if self.stopping.load(SeqCst) {
            Err(io::Error::other("the node is stopping"))
        } else {
            Ok(())
        }
    }
}
