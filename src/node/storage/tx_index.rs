//! The index behind the `tx` route: from a transaction's SHA-256 to where it executed.
//!
//! SHA-256 is slow on some hosts, so a thread of its own follows the chain, and execution never
//! waits for it. The index is never synced, since all of it can be derived again from the log.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use fjall::compaction::filter::{CompactionFilter, Context, Factory, ItemAccessor, Verdict};
use fjall::{Database, Keyspace, KeyspaceCreateOptions};
use sha2::{Digest, Sha256};

use super::{BlockResults, StorageError};
use crate::app::database::{MAX_OPEN_TABLES, open_whole};
use crate::chain::{Body, Height};
use crate::store::Catalog;

/// Its name is the format's version.
const KEYSPACE: &str = "txs1";
/// Holds the last indexed height. No digest has this length.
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
        let expired = place(&item.value()?).is_some_and(|(height, _)| height < self.0);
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
    indexed: Arc<(Mutex<Height>, Condvar)>,
}

fn failure(dir: &Path, error: &fjall::Error) -> StorageError {
    StorageError::new(format!(
        "the transaction index in {} failed: {error}; check the disk's free space. \
         If the index is damaged, remove it, and the node builds it again",
        dir.display()
    ))
}

impl TxIndex {
    /// `commits` are the commit log's segments, and `last` is its last height.
    pub fn open(dir: PathBuf, commits: Catalog, last: Height) -> Result<Self, StorageError> {
        let failed = |error| failure(&dir, &error);
        let expiry: Arc<dyn Factory> = Arc::new(Expiry(commits));
        let options = || KeyspaceCreateOptions::default().max_memtable_size(16_000_000);
        let open = |path: &Path| {
            let expiry = Arc::clone(&expiry);
            let database = Database::builder(path)
                .cache_size(8_000_000)
                .worker_threads(1)
                .max_cached_files(Some(MAX_OPEN_TABLES))
                .max_journaling_size(64 << 20)
                .with_compaction_filter_factories(Arc::new(move |_| Some(Arc::clone(&expiry))))
                .open()?;
            database.keyspace(KEYSPACE, options).map(|places| (database, places))
        };
        let (database, places) = open_whole(&dir, open).map_err(failed)?;
        let progress = places.get(PROGRESS_KEY).map_err(failed)?;
        let indexed =
            progress.and_then(|value| borsh::from_slice(&value).ok()).unwrap_or(Height(0));
        let indexed = Arc::new((Mutex::new(indexed.min(last)), Condvar::new()));
        Ok(Self { dir, database, places, indexed })
    }

    pub fn find(
        &self,
        sha256: &[u8; 32],
        last: Height,
    ) -> Result<Option<(Height, u32)>, StorageError> {
        let indexed = self.indexed.0.lock().unwrap_or_else(PoisonError::into_inner);
        let is_near = |indexed: &mut Height| *indexed < last && last <= indexed.plus(NEAR_HEIGHTS);
        drop(self.indexed.1.wait_timeout_while(indexed, MAX_WAIT, is_near));
        let value = self.places.get(sha256).map_err(|error| failure(&self.dir, &error))?;
        Ok(value.and_then(|value| place(&value)))
    }

    /// The last height that is indexed.
    pub fn height(&self) -> Height {
        *self.indexed.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn add(
        &self,
        height: Height,
        body: &Body,
        results: &BlockResults,
    ) -> Result<(), StorageError> {
        let mut batch = self.database.batch();
        for (index, tx) in (0..).zip(body.txs()).filter(|(index, _)| !results.is_duplicate(*index))
        {
            let value = [&height.0.to_le_bytes()[..], &u32::to_le_bytes(index)].concat();
            batch.insert(&self.places, &Sha256::digest(tx)[..], value);
        }
        batch.insert(&self.places, PROGRESS_KEY, height.0.to_le_bytes());
        batch.commit().map_err(|error| failure(&self.dir, &error))?;
        *self.indexed.0.lock().unwrap_or_else(PoisonError::into_inner) = height;
        self.indexed.1.notify_all();
        Ok(())
    }
}
