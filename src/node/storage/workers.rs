//! The loops of all threads but the executor.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::executor::Task;
use super::{Counters, Inbox, Output, Queue, Reader, Sink, StorageError, post};
use crate::chain::{Batch, BlockId, Body, Header, Height, Params, Record};
use crate::protocol::{BodyAction, Chunk, Control, Event, LinkId, Message, Part};
use crate::store::{BodyLog, Commit, VoteLog};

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

pub fn build(ticket: u64, batches: &[Arc<Batch>]) -> Result<Event, StorageError> {
    let body = Body::build(batches)
        .map_err(|error| StorageError::new(format!("cannot encode a block: {error}")))?;
    Ok(Event::Built { ticket, body: Arc::new(body) })
}

pub fn shape_bodies(shared: &Shared, inbox: &Inbox<BodyAction>) -> Result<(), StorageError> {
    // The whole ring waits for this node's proposal, so it goes first.
    let builds_first = |mut actions: Vec<BodyAction>| {
        actions.sort_by_key(|action| !matches!(action, BodyAction::Build { .. }));
        actions
    };
    for action in groups(inbox).flat_map(builds_first) {
        match action {
            BodyAction::Build { ticket, batches, .. } => shared.emit(build(ticket, &batches)?),
            BodyAction::Assemble { header, chunks } => {
                let body = Body::assemble(&header, &chunks, &shared.params.consensus);
                shared.emit(Event::Assembled { block: header.id(), body: body.ok().map(Arc::new) });
            }
        }
    }
    Ok(())
}

/// `known` are the blocks above the last commit that the log holds already.
pub fn store_blocks(
    shared: &Shared,
    inbox: &Inbox<(Arc<Header>, Arc<Body>)>,
    mut log: BodyLog,
    mut known: HashMap<BlockId, Height>,
    executor: &Queue<Task>,
) -> Result<(), StorageError> {
    for mut blocks in groups(inbox) {
        let asked: Vec<BlockId> = blocks.iter().map(|(header, _)| header.id()).collect();
        blocks.retain(|(header, _)| known.insert(header.id(), header.height).is_none());
        for block in log.append(&blocks)? {
            post(executor, Task::Stored(block));
        }
        for id in asked {
            shared.emit(Event::BlockStored(id));
        }
        let bytes: usize = blocks.iter().map(|(_, body)| body.padded().len()).sum();
        shared.counters.written_bytes.fetch_add(bytes as u64, Ordering::Relaxed);
        shared.counters.log_syncs.fetch_add(1, Ordering::Relaxed);
        let status = shared.reader.status();
        known.retain(|_, height| *height > status.executed);
        log.trim(status.earliest)?;
    }
    Ok(())
}

pub fn record_votes(
    shared: &Shared,
    inbox: &Inbox<Record>,
    mut log: VoteLog,
) -> Result<(), StorageError> {
    for records in groups(inbox) {
        log.append(&records)?;
        shared.emit(Event::VoteLogSynced { count: records.len() });
        shared.counters.vote_syncs.fetch_add(1, Ordering::Relaxed);
        log.trim(shared.reader.status().executed)?;
    }
    Ok(())
}

pub fn serve_peers(
    shared: &Shared,
    inbox: &Inbox<(LinkId, Height, Part)>,
) -> Result<(), StorageError> {
    for (link, height, part) in groups(inbox).flatten() {
        let (messages, bytes) = match shared.reader.entry(height)? {
            Some(commit) => read_part(&shared.reader, commit, part)?,
            None => (Vec::new(), 0),
        };
        for message in messages {
            (shared.sink)(Output::Send { link, message });
        }
        shared.emit(Event::Served { link, bytes });
    }
    Ok(())
}

/// Returns the messages, and the bytes that were read for them.
fn read_part(
    reader: &Reader,
    commit: Commit,
    part: Part,
) -> Result<(Vec<Message>, usize), StorageError> {
    let Commit { block: stored, certificate, results } = commit;
    match part {
        Part::Commit => {
            Ok((vec![Control::Commit { header: stored.header, certificate }.into()], results.len()))
        }
        Part::Chunks { block, chunks } if block == stored.header.id() => {
            let read = reader.bodies.chunks(&stored, chunks);
            let chunks = reader.unless_dropped(stored.header.height, read)?.unwrap_or_default();
            let bytes: usize = chunks.iter().map(|(_, _, data)| data.len()).sum();
            let message = |(index, hash, data)| Message::Chunk(Chunk { block, index, hash, data });
            Ok((chunks.into_iter().map(message).collect(), results.len() + bytes))
        }
        Part::Chunks { .. } => Ok((Vec::new(), results.len())),
    }
}
