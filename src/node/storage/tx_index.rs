//! The index behind the `tx` route: from a transaction's SHA-256 to where it executed.
//!
//! SHA-256 is slow on some hosts, so a thread of its own follows the chain, and execution never
//! waits for it. The index is never synced, since all of it can be derived again from the log.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use fjall::compaction::filter::{CompactionFilter, Context, Factory, ItemAccessor, Verdict};
use fjall::{Keyspace, KeyspaceCreateOptions};
use sha2::{Digest, Sha256};

use super::event_index::{EventIndex, place_in};
use super::{BlockResults, StorageError};
use crate::app::database::{Database, MAX_OPEN_TABLES, open_whole, wait_until_all_are_closed};
use crate::chain::{Body, Header, Height};
use crate::store::Catalog;

/// Their names end in the format's version.
const KEYSPACE: &str = "txs1";
const EVENTS_KEYSPACE: &str = "events1";
/// Holds the last height that is indexed in a keyspace. No other key has this length.
const PROGRESS_KEY: &[u8] = b"height";

/// How long a search waits for the index to reach the last block, so that a client who has just
/// seen its transaction commit also finds it.
const MAX_WAIT: Duration = Duration::from_millis(500);

/// It does not wait for one that is further behind than this, as during a rebuild.
const NEAR_HEIGHTS: u64 = 32;

/// Drops the entries of pruned heights when their table is next compacted.
#[derive(Clone)]
struct Expiry(Catalog);

impl Factory for Expiry {
    fn name(&self) -> &str {
        "expiry"
    }

    fn make_filter(&self, _: &Context) -> Box<dyn CompactionFilter> {
        Box::new(Below(self.0.first()))
    }
}

struct Below(Height);

impl CompactionFilter for Below {
    fn filter_item(
        &mut self,
        item: ItemAccessor<'_>,
        _: &Context,
    ) -> Result<Verdict, fjall::LsmError> {
        let expired = place(&item.value()?)
            .or_else(|| place_in(item.key()))
            .is_some_and(|(height, _)| height < self.0);
        Ok(if expired { Verdict::Remove } else { Verdict::Keep })
    }
}

fn place(value: &[u8]) -> Option<(Height, u32)> {
    borsh::from_slice(value).ok()
}

#[derive(Clone)]
pub struct TxIndex {
    dir: PathBuf,
    database: Database,
    places: Keyspace,
    events: Option<EventIndex>,
    indexed: Arc<(Mutex<Height>, Condvar)>,
}

fn failure(dir: &Path, error: &fjall::Error) -> StorageError {
    StorageError::new(format!(
        "the transaction index in {} failed: {error}; check the disk's free space. \
         If the index is damaged, remove it, and the node builds it again",
        dir.display()
    ))
}

/// Removes the index from a data directory in one step. The node then builds it again.
pub fn remove_tx_index(data: &Path) -> Result<(), StorageError> {
    let (index, old) = (data.join("tx-index"), data.join("tx-index.old"));
    let remove = |dir: &Path| if dir.exists() { std::fs::remove_dir_all(dir) } else { Ok(()) };
    if !index.exists() {
        return Ok(());
    }
    wait_until_all_are_closed();
    (remove(&old).and_then(|()| std::fs::rename(&index, &old)).and_then(|()| remove(&old)))
        .map_err(|error| StorageError::new(format!("cannot remove {}: {error}", index.display())))
}

impl TxIndex {
    /// `commits` are the commit log's segments, and `last` is its last height.
    pub fn open(
        dir: PathBuf,
        commits: Catalog,
        last: Height,
        with_events: bool,
    ) -> Result<Self, StorageError> {
        let failed = |error| failure(&dir, &error);
        let expiry: Arc<dyn Factory> = Arc::new(Expiry(commits));
        let options = || KeyspaceCreateOptions::default().max_memtable_size(16_000_000);
        let open = |path: &Path| {
            let expiry = Arc::clone(&expiry);
            let database = fjall::Database::builder(path)
                .cache_size(8_000_000)
                .worker_threads(1)
                .max_cached_files(Some(MAX_OPEN_TABLES))
                .max_journaling_size(64 << 20)
                .with_compaction_filter_factories(Arc::new(move |_| Some(Arc::clone(&expiry))))
                .open()?;
            database.keyspace(KEYSPACE, options).map(|places| (database, places))
        };
        let (database, places) = open_whole(&dir, open).map_err(failed)?;
        let events = with_events.then(|| database.keyspace(EVENTS_KEYSPACE, options));
        let (events, mut indexed) = (events.transpose().map_err(failed)?, last);
        // Events that were not indexed before are added from the start.
        for keyspace in events.iter().chain([&places]) {
            let progress = keyspace.get(PROGRESS_KEY).map_err(failed)?;
            indexed = indexed
                .min(progress.and_then(|it| borsh::from_slice(&it).ok()).unwrap_or_default());
        }
        let indexed = Arc::new((Mutex::new(indexed), Condvar::new()));
        Ok(Self { dir, database, places, events: events.map(EventIndex), indexed })
    }

    /// Once it has reached `last`, if that is soon.
    pub fn events(&self, last: Height) -> Option<&EventIndex> {
        self.events.as_ref().inspect(|_| self.wait_for(last))
    }

    fn wait_for(&self, last: Height) {
        let indexed = self.indexed.0.lock().unwrap_or_else(PoisonError::into_inner);
        let is_near = |indexed: &mut Height| *indexed < last && last <= indexed.plus(NEAR_HEIGHTS);
        drop(self.indexed.1.wait_timeout_while(indexed, MAX_WAIT, is_near));
    }

    pub fn find(
        &self,
        sha256: &[u8; 32],
        last: Height,
    ) -> Result<Option<(Height, u32)>, StorageError> {
        self.wait_for(last);
        let value = self.places.get(sha256).map_err(|error| failure(&self.dir, &error))?;
        Ok(value.and_then(|value| place(&value)))
    }

    /// The last height that is indexed.
    pub fn height(&self) -> Height {
        *self.indexed.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn add(
        &self,
        header: &Header,
        body: &Body,
        results: &BlockResults,
    ) -> Result<(), StorageError> {
        let (height, mut batch) = (header.height, self.database.batch());
        for (index, tx) in (0..).zip(body.txs()).filter(|(index, _)| !results.is_duplicate(*index))
        {
            let value = [&height.0.to_le_bytes()[..], &u32::to_le_bytes(index)].concat();
            batch.insert(&self.places, &Sha256::digest(tx)[..], value);
        }
        batch.insert(&self.places, PROGRESS_KEY, height.0.to_le_bytes());
        if let Some(events) = &self.events {
            events.add(&mut batch, header, results);
            batch.insert(&events.0, PROGRESS_KEY, height.0.to_le_bytes());
        }
        batch.commit().map_err(|error| failure(&self.dir, &error))?;
        *self.indexed.0.lock().unwrap_or_else(PoisonError::into_inner) = height;
        self.indexed.1.notify_all();
        Ok(())
    }
}
