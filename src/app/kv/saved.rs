//! The key-value state on disk.

use std::path::{Path, PathBuf};
use std::time::Duration;

use fjall::config::{BlockSizePolicy, CompressionPolicy};
use fjall::{CompressionType, Database, Keyspace, KeyspaceCreateOptions, Readable, Snapshot};

use super::table::{Checkpoint, Table};
use crate::app::AppError;
use crate::app::database::{MAX_OPEN_TABLES, open_whole};

const FORMAT_VERSION: u32 = 1;

/// Holds the format's version and the [`Checkpoint`]. It sorts before every user's key.
const CHECKPOINT_KEY: [u8; 1] = [0];
const USER_PREFIX: [u8; 1] = [1];

const CACHE_BYTES: u64 = 16_000_000;
/// With more unmerged tables than this, a save waits for compaction.
const MAX_UNMERGED_TABLES: usize = 16;

pub struct SavedState {
    dir: PathBuf,
    database: Database,
    values: Keyspace,
}

fn failure(action: &str, dir: &Path, error: &fjall::Error) -> AppError {
    let cause = match error {
        fjall::Error::Io(cause) | fjall::Error::Storage(fjall::LsmError::Io(cause)) => {
            format!("{cause}; check the disk's free space and health")
        }
        fjall::Error::Locked => "another process has it open".into(),
        other => format!("{other}; if it is damaged, remove it, and the node replays the chain"),
    };
    format!("cannot {action} the key-value store in {}: {cause}", dir.display()).into()
}

impl SavedState {
    pub fn open(dir: &Path) -> Result<(Self, Checkpoint), AppError> {
        let failed = |error| failure("open", dir, &error);
        let options = || {
            KeyspaceCreateOptions::default()
                .data_block_size_policy(BlockSizePolicy::all(32 * 1024))
                .data_block_compression_policy(CompressionPolicy::all(CompressionType::None))
        };
        let open = |path: &Path| {
            let database = Database::builder(path)
                .cache_size(CACHE_BYTES)
                .worker_threads(1)
                .max_cached_files(Some(MAX_OPEN_TABLES))
                .open()?;
            database.keyspace("values", options).map(|values| (database, values))
        };
        let (database, values) = open_whole(dir, open).map_err(failed)?;
        let checkpoint = match values
            .get(CHECKPOINT_KEY)
            .map_err(failed)?
            .map(|bytes| borsh::from_slice(&bytes))
        {
            None => Checkpoint::default(),
            Some(Ok((FORMAT_VERSION, checkpoint))) => checkpoint,
            Some(_) => {
                let dir = dir.display();
                return Err(format!(
                    "the key-value store in {dir} has a newer format; upgrade duet"
                )
                .into());
            }
        };
        Ok((Self { dir: dir.into(), database, values }, checkpoint))
    }

    /// Returns once `table` and `checkpoint` are durable. A crash leaves both or neither.
    pub fn save(&self, table: &Table, checkpoint: Checkpoint) -> Result<(), AppError> {
        let failed = |error| failure("write", &self.dir, &error);
        while self.values.l0_table_count() > MAX_UNMERGED_TABLES
            && self.database.active_compactions() > 0
        {
            std::thread::sleep(Duration::from_millis(10));
        }
        let mut entries: Vec<_> = table.values.iter().collect();
        entries.sort_unstable_by_key(|(key, _)| *key);
        let mut run = self.values.start_ingestion().map_err(failed)?;
        run.write(CHECKPOINT_KEY, borsh::to_vec(&(FORMAT_VERSION, checkpoint))?).map_err(failed)?;
        for (key, value) in entries {
            run.write([&USER_PREFIX[..], key].concat(), &value[..]).map_err(failed)?;
        }
        run.finish().map_err(failed)
    }

    pub fn snapshot(&self) -> Snapshot {
        self.database.snapshot()
    }

    pub fn get(&self, snapshot: &Snapshot, key: &[u8]) -> Result<Option<Vec<u8>>, AppError> {
        let value = snapshot.get(&self.values, [&USER_PREFIX[..], key].concat());
        Ok(value.map_err(|error| failure("read", &self.dir, &error))?.map(|value| value.to_vec()))
    }
}
