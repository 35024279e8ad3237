//! Routes each of the replica's actions to the thread that carries it out.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::SystemTime;

use crate::chain::{Body, Header, Height, Record};
use crate::node::execution::{Decided, Task};
use crate::node::snapshots::Shelf;
use crate::node::storage::{Counters, Queue, post};
use crate::protocol::state_sync::SnapshotPart;
use crate::protocol::{BodyAction, LinkId, Part, StorageAction};
use crate::store::Catalog;

#[derive(Clone, Copy, Debug, Default)]
pub struct BackendStats {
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
    /// Of the newest snapshot; zero if there is none.
    pub snapshot_height: u64,
}

/// Hands actions to the threads, from anywhere.
#[derive(Clone)]
pub struct BackendHandle {
    pub(super) strict: bool,
    /// Heights take these in turn.
    pub(super) bodies: Arc<[Queue<BodyAction>]>,
    pub(super) log: Queue<(Arc<Header>, Arc<Body>)>,
    pub(super) votes: Queue<Record>,
    pub(super) execute: Queue<Task>,
    pub(super) serve: Queue<(LinkId, Height, Part)>,
    pub(super) pieces: Queue<(LinkId, SnapshotPart)>,
    pub(super) snapshots: Shelf,
    pub(super) counters: Arc<Counters>,
    pub(super) catalogs: [Catalog; 2],
}

impl BackendHandle {
    /// Never blocks.
    pub fn submit_body(&self, action: BodyAction) {
        if self.strict {
            post(&self.execute, Task::Strict(action));
        } else {
            let height = match &action {
                BodyAction::Build { height, .. } => *height,
                BodyAction::Assemble { header, .. } => header.height,
            };
            post(&self.bodies[height.0 as usize % self.bodies.len()], action);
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
            // If the disk is behind, the peer asks again.
            StorageAction::ServeSnapshot { link, part } => {
                let _ = self.pieces.try_send(Some((link, part)));
            }
        }
    }

    pub fn stats(&self) -> BackendStats {
        BackendStats {
            body_queue: self.bodies.iter().map(Queue::len).sum(),
            log_queue: self.log.len(),
            vote_queue: self.votes.len(),
            execute_queue: self.execute.len(),
            serve_queue: self.serve.len(),
            snapshot_height: self.snapshots.newest().map_or(0, |manifest| manifest.height.0),
            log_bytes: self.catalogs.iter().map(|catalog| catalog.bytes_from(Height(0))).sum(),
            written_bytes: self.counters.written_bytes.load(Ordering::Relaxed),
            log_syncs: self.counters.log_syncs.load(Ordering::Relaxed),
            vote_syncs: self.counters.vote_syncs.load(Ordering::Relaxed),
        }
    }
}
