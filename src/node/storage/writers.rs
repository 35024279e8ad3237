//! The threads that write the block log and the vote log. Each syncs once for all that is queued.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::StorageError;
use super::thread::{Inbox, Shared, groups};
use crate::chain::{BlockId, Body, Header, Height, Record};
use crate::protocol::Event;
use crate::store::{BodyLog, Stored, VoteLog};

/// `known` are the blocks above the last commit that the log holds already. `on_stored` is
/// called for each new block, once it is durable.
pub fn store_blocks(
    shared: &Shared,
    inbox: &Inbox<(Arc<Header>, Arc<Body>)>,
    mut log: BodyLog,
    mut known: HashMap<BlockId, Height>,
    on_stored: impl Fn(Stored),
) -> Result<(), StorageError> {
    for mut blocks in groups(inbox) {
        let asked: Vec<BlockId> = blocks.iter().map(|(header, _)| header.id()).collect();
        blocks.retain(|(header, _)| known.insert(header.id(), header.height).is_none());
        log.append(&blocks)?.into_iter().for_each(&on_stored);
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
