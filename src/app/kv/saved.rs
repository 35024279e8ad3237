//! The key-value state on disk.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use fjall::config::{BlockSizePolicy, CompressionPolicy};
use fjall::{
    AnyTree, CompressionType, Guard, Keyspace, KeyspaceCreateOptions, KvPair, Readable, Snapshot,
};

use super::snapshot::{self, Entry};
use super::table::{Checkpoint, Table};
use crate::app::AppError;
use crate::app::database::{Database, MAX_OPEN_TABLES, open_whole};

const FORMAT_VERSION: u32 = 1;

/// Holds the format's version and the [`Checkpoint`]. It sorts before every user's key.
const CHECKPOINT_KEY: [u8; 1] = [0];
const USER_PREFIX: [u8; 1] = [1];

const CACHE_BYTES: u64 = 16_000_000;
/// With more unmerged tables than this, a save waits for compaction.
const MAX_UNMERGED_TABLES: usize = 16;

pub type Frozen = Box<dyn Iterator<Item = Result<KvPair, fjall::LsmError>> + Send>;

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
            let database = fjall::Database::builder(path)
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
        let (entries, mut prefixed) = (table.sorted(), USER_PREFIX.to_vec());
        let mut run = self.values.start_ingestion().map_err(failed)?;
        run.write(CHECKPOINT_KEY, borsh::to_vec(&(FORMAT_VERSION, checkpoint))?).map_err(failed)?;
        for (key, value) in entries {
            prefixed.truncate(USER_PREFIX.len());
            prefixed.extend_from_slice(key);
            run.write(&prefixed[..], value).map_err(failed)?;
        }
        run.finish().map_err(failed)
    }

    /// Puts `entries`, whose keys rise, in the place of all that is saved. A crash leaves one or the other.
    pub fn replace(
        &self,
        entries: impl Iterator<Item = Result<Entry, AppError>>,
        checkpoint: Checkpoint,
    ) -> Result<(), AppError> {
        let failed = |error| failure("write", &self.dir, &error);
        let mut old_keys = self.values.prefix(USER_PREFIX).map(Guard::key);
        let mut old = old_keys.next().transpose().map_err(failed)?;
        let mut run = self.values.start_ingestion().map_err(failed)?;
        run.write(CHECKPOINT_KEY, borsh::to_vec(&(FORMAT_VERSION, checkpoint))?).map_err(failed)?;
        for entry in entries.map(|entry| entry.map(Some)).chain([Ok(None)]) {
            let new = entry?.map(|(key, value)| ([&USER_PREFIX[..], &key].concat(), value));
            let new_key = new.as_ref().map(|(key, _)| &key[..]);
            while let Some(key) = old.take_if(|old| new_key.is_none_or(|new| **old <= *new)) {
                if new_key != Some(&key) {
                    run.write_tombstone(key).map_err(failed)?;
                }
                old = old_keys.next().transpose().map_err(failed)?;
            }
            new.map_or(Ok(()), |(key, value)| run.write(key, value)).map_err(failed)?;
        }
        run.finish().map_err(failed)
    }

    /// All that is saved now, to be exported later.
    ///
    /// An export can take minutes. An open [`Snapshot`] would make compaction keep, and copy again and
    /// again, every value that is overwritten meanwhile. The tree's own iterator only holds its files.
    pub fn freeze(&self) -> Result<Frozen, AppError> {
        let AnyTree::Standard(tree) = &self.values.tree else {
            return Err("the key-value store has a value log, which duet never makes".into());
        };
        let now = self.snapshot();
        Ok(Box::new(tree.create_prefix(USER_PREFIX, now.seqno(), None)))
    }

    pub fn export(&self, frozen: Frozen, out: &mut dyn Write) -> Result<(), AppError> {
        snapshot::write_version(out)?;
        for entry in frozen {
            let (key, value) = entry.map_err(|it| failure("read", &self.dir, &it.into()))?;
            snapshot::write_entry(out, &key[USER_PREFIX.len()..], &value)?;
        }
        Ok(())
    }

    pub fn snapshot(&self) -> Snapshot {
        self.database.snapshot()
    }

    pub fn get(&self, snapshot: &Snapshot, key: &[u8]) -> Result<Option<Vec<u8>>, AppError> {
        let value = snapshot.get(&self.values, [&USER_PREFIX[..], key].concat());
        Ok(value.map_err(|error| failure("read", &self.dir, &error))?.map(|value| value.to_vec()))
    }
}

#[cfg(test)]
mod tests {
    use crate::app::Application;
    use crate::app::kv::tests::{execute, fresh};

    #[test]
    fn a_snapshot_that_waits_to_be_written_does_not_hold_up_compaction() {
        let (mut store, _dir) = fresh();
        execute(&mut store, 1, &["key=first"]);
        let frozen = store.snapshot().unwrap().unwrap();
        for height in 2..20 {
            execute(&mut store, height, &["key=later"]);
            store.close().unwrap();
        }
        let values = &store.shared.saved.values;
        values.major_compact().unwrap();
        // The key and the checkpoint, each with its last few versions at most.
        assert!(values.approximate_len() <= 8, "{} entries", values.approximate_len());

        let mut bytes = Vec::new();
        frozen(&mut bytes).unwrap();
        assert_eq!(bytes, b"\x01\0\0\0\x03\0\0\0key\x05\0\0\0first");
    }
}
