//! The built-in application: `key=value` sets a key, and a query reads one.
//!
//! Blocks write to a table in memory. Now and then a thread saves the table as one sorted run, so a
//! key that is set many times reaches the disk once, and nothing is written to a second journal.

mod saved;
mod snapshot;
mod table;
#[cfg(test)]
mod tests;

use std::io::Read;
use std::path::Path;
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use self::saved::SavedState;
use self::table::{Checkpoint, Table};
use super::{
    Answer, AppError, AppInfo, AppReader, Application, Block, ChainStart, Outcome, Position, Query,
    Saved, Snapshot, TxResult,
};

const CODESPACE: &str = "kv";
const MAX_KEY_BYTES: usize = 1024;

/// A table is saved at this size. Two can exist: one being written to, and one being saved.
const MAX_TABLE_BYTES: usize = 80_000_000;
/// A table is saved after this many bytes of transactions, which bounds the replay at the next start.
const MAX_REPLAY_BYTES: usize = 400_000_000;
/// A table is also saved at an age that grows with its size, so saving takes a small share of the time.
const MIN_AGE: Duration = Duration::from_secs(2);
const AGE_PER_MB: Duration = Duration::from_millis(200);

/// Why a transaction is refused.
#[derive(Clone, Copy)]
enum Invalid {
    NoSeparator = 1,
    KeyLength = 2,
}

impl From<Invalid> for TxResult {
    fn from(invalid: Invalid) -> Self {
        let log = match invalid {
            Invalid::NoSeparator => "expected key=value, but there is no '='".into(),
            Invalid::KeyLength => {
                format!("the key before '=' must have 1 to {MAX_KEY_BYTES} bytes")
            }
        };
        Self::failure(CODESPACE, invalid as u32, log)
    }
}

fn parse(tx: &[u8]) -> Result<(&[u8], &[u8]), Invalid> {
    match tx.iter().position(|byte| *byte == b'=') {
        Some(at @ 1..=MAX_KEY_BYTES) => Ok((&tx[..at], &tx[at + 1..])),
        Some(_) => Err(Invalid::KeyLength),
        None => Err(Invalid::NoSeparator),
    }
}

#[derive(Default)]
struct Recent {
    checkpoint: Checkpoint,
    table: Table,
    /// The table before, until the disk has it.
    saving: Option<Arc<Table>>,
}

struct Shared {
    recent: RwLock<Recent>,
    saved: SavedState,
}

impl Shared {
    fn read(&self) -> RwLockReadGuard<'_, Recent> {
        self.recent.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self) -> RwLockWriteGuard<'_, Recent> {
        self.recent.write().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A persistent key-value store.
pub struct KvStore {
    shared: Arc<Shared>,
    saved_height: u64,
    table_since: Instant,
    /// Yields the height that it has saved.
    saver: Option<JoinHandle<Result<u64, AppError>>>,
}

impl KvStore {
    /// Opens the store in `dir`, or makes an empty one there.
    pub fn open(dir: &Path) -> Result<Self, AppError> {
        let (saved, checkpoint) = SavedState::open(dir)?;
        let recent = RwLock::new(Recent { checkpoint, ..Recent::default() });
        let shared = Arc::new(Shared { recent, saved });
        Ok(Self {
            shared,
            saved_height: checkpoint.height,
            table_since: Instant::now(),
            saver: None,
        })
    }

    fn start_saving(&mut self) -> Result<(), AppError> {
        self.start_saving_then(|_| ())
    }

    /// `saved` sees the disk with this save, and without any later one.
    fn start_saving_then(
        &mut self,
        saved: impl FnOnce(&SavedState) + Send + 'static,
    ) -> Result<(), AppError> {
        self.finish_saving()?;
        let mut recent = self.shared.write();
        let successor = recent.table.successor();
        let table = Arc::new(std::mem::replace(&mut recent.table, successor));
        recent.saving = Some(Arc::clone(&table));
        let (checkpoint, shared) = (recent.checkpoint, Arc::clone(&self.shared));
        self.table_since = Instant::now();
        self.saver = Some(std::thread::Builder::new().name("duet-kv".into()).spawn(move || {
            shared.saved.save(&table, checkpoint)?;
            shared.write().saving = None;
            saved(&shared.saved);
            Ok(checkpoint.height)
        })?);
        Ok(())
    }

    fn finish_saving(&mut self) -> Result<(), AppError> {
        if let Some(saver) = self.saver.take() {
            self.saved_height =
                saver.join().map_err(|_| "the key-value store's saver panicked")??;
        }
        Ok(())
    }
}

impl Drop for KvStore {
    fn drop(&mut self) {
        // The saver holds the directory's lock. If it fails, the next start replays more.
        drop(self.finish_saving());
    }
}

impl Application for KvStore {
    fn position(&mut self) -> Result<Position, AppError> {
        Ok(match self.shared.read().checkpoint {
            Checkpoint { height: 0, .. } => Position::Empty,
            Checkpoint { height, app_hash } => {
                Position::After { height, app_hash: app_hash.into() }
            }
        })
    }

    fn init_chain(&mut self, start: &ChainStart<'_>) -> Result<Vec<u8>, AppError> {
        let app_hash = blake3::derive_key("duet/kv/1", start.chain_id.as_bytes());
        self.shared.write().checkpoint = Checkpoint { height: 0, app_hash };
        Ok(app_hash.into())
    }

    fn execute(&mut self, block: &Block<'_>) -> Result<Outcome, AppError> {
        let (mut outcome, mut applied) = (Outcome::default(), Vec::with_capacity(block.txs.len()));
        let mut writes = Vec::with_capacity(block.txs.len());
        for (index, tx) in block.txs.iter().enumerate() {
            match parse(tx.bytes) {
                Ok(write) => {
                    writes.push(write);
                    applied.push(tx.id);
                }
                Err(invalid) => outcome.txs.set(index, invalid.into()),
            }
        }
        let mut recent = self.shared.write();
        recent.table.set_all(&writes);
        // The writes in their order fix the state, so a digest of their ids stands for it.
        let checkpoint = &mut recent.checkpoint;
        if !applied.is_empty() {
            checkpoint.app_hash =
                blake3::keyed_hash(&checkpoint.app_hash, applied.as_flattened()).into();
        }
        (checkpoint.height, outcome.app_hash) = (block.height, checkpoint.app_hash.into());
        Ok(outcome)
    }

    fn commit(&mut self) -> Result<Saved, AppError> {
        if self.saver.as_ref().is_some_and(JoinHandle::is_finished) {
            self.finish_saving()?;
        }
        let (footprint_bytes, written_bytes) = {
            let table = &self.shared.read().table;
            (table.footprint_bytes(), table.written_bytes())
        };
        let save_at_age = MIN_AGE + AGE_PER_MB * (footprint_bytes / 1_000_000) as u32;
        // Only a full table waits for the save before it. That is how a slow disk slows the chain.
        if footprint_bytes >= MAX_TABLE_BYTES
            || self.saver.is_none()
                && (written_bytes >= MAX_REPLAY_BYTES || self.table_since.elapsed() >= save_at_age)
        {
            self.start_saving()?;
        }
        Ok(Saved { height: self.saved_height, retain_height: None })
    }

    fn commits_in_groups(&self) -> bool {
        true
    }

    fn snapshot(&mut self) -> Result<Option<Snapshot>, AppError> {
        let ((freeze, frozen), shared) = (crossbeam::channel::bounded(1), Arc::clone(&self.shared));
        self.start_saving_then(move |saved| drop(freeze.send(saved.freeze())))?;
        Ok(Some(Box::new(move |out| {
            shared.saved.export(frozen.recv().or(Err("the key-value store was not saved"))??, out)
        })))
    }

    fn restore(
        &mut self,
        height: u64,
        app_hash: &[u8],
        input: &mut dyn Read,
    ) -> Result<(), AppError> {
        let app_hash = app_hash.try_into().or(Err("the snapshot is not of the key-value store"))?;
        let checkpoint = Checkpoint { height, app_hash };
        self.finish_saving()?;
        self.shared.saved.replace(snapshot::entries(input)?, checkpoint)?;
        *self.shared.write() = Recent { checkpoint, ..Recent::default() };
        self.saved_height = height;
        Ok(())
    }

    fn close(&mut self) -> Result<(), AppError> {
        self.start_saving()?;
        self.finish_saving()
    }

    fn reader(&self) -> Arc<dyn AppReader> {
        self.shared.clone()
    }
}

impl AppReader for Shared {
    fn info(&self) -> Result<AppInfo, AppError> {
        let Checkpoint { height, app_hash } = self.read().checkpoint;
        Ok(AppInfo {
            name: "duet-kv".into(),
            version: env!("CARGO_PKG_VERSION").into(),
            app_version: 1,
            height,
            app_hash: app_hash.into(),
        })
    }

    fn query(&self, query: &Query) -> Result<Answer, AppError> {
        let key = &query.data[..];
        let mut answer = Answer { key: key.into(), ..Answer::default() };
        // Execution waits for this lock, so nothing under it may take longer for a longer query.
        let recent = self.read();
        answer.height = recent.checkpoint.height;
        if ![0, answer.height].contains(&query.height) {
            let log = "only the latest state is kept; leave out the height".into();
            return Ok(Answer { code: 3, codespace: CODESPACE.into(), log, ..answer });
        }
        let mut tables = std::iter::once(&recent.table).chain(recent.saving.as_deref());
        let can_exist = key.len() <= MAX_KEY_BYTES;
        let in_memory = tables.find_map(|table| can_exist.then(|| table.get(key))?).map(Vec::from);
        // The snapshot keeps the answer true to its height, while blocks go on without the lock.
        let on_disk = self.saved.snapshot();
        drop(recent);
        let value = match in_memory {
            None if can_exist => self.saved.get(&on_disk, key)?,
            found => found,
        };
        answer.log = if value.is_some() { "exists" } else { "does not exist" }.into();
        Ok(Answer { value: value.unwrap_or_default(), ..answer })
    }

    fn check_txs(&self, txs: &[&[u8]]) -> Result<Vec<TxResult>, AppError> {
        Ok(txs.iter().map(|tx| parse(tx).err().map(TxResult::from).unwrap_or_default()).collect())
    }

    fn checks_inline(&self) -> bool {
        true
    }
}
