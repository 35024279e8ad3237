//! The snapshots that a node holds, for any thread.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::{NodeState, SnapshotFile};
use crate::chain::{Hash, Height};
use crate::node::storage::{Reader, State, StorageError};
use crate::protocol::state_sync::Manifest;

const EXTENSION: &str = "snapshot";

/// A snapshot that a peer has read from this lately is still being fetched.
const IN_USE: Duration = Duration::from_secs(10);

/// Where a home's snapshots are, given its `data` directory.
pub fn folder(data: &Path) -> PathBuf {
    data.join("snapshots")
}

struct Held {
    file: Arc<SnapshotFile>,
    read_at: Option<Instant>,
}

#[derive(Clone)]
pub struct Shelf {
    dir: PathBuf,
    /// Oldest first.
    held: Arc<Mutex<Vec<Held>>>,
}

impl Shelf {
    /// Removes the snapshots that cannot be read, a half-made one, and those above `up_to`.
    pub fn open(data: &Path, up_to: Height) -> Result<Self, StorageError> {
        let shelf = Self { dir: folder(data), held: Arc::default() };
        shelf.take_stock(up_to).map_err(|error| {
            StorageError::new(format!("cannot read {}: {error}", shelf.dir.display()))
        })?;
        Ok(shelf)
    }

    fn take_stock(&self, up_to: Height) -> io::Result<()> {
        if !self.dir.try_exists()? {
            return Ok(());
        }
        let mut held = self.held();
        for entry in fs::read_dir(&self.dir)? {
            let path = entry?.path();
            if path == self.draft_path() {
                fs::remove_file(path)?;
            } else if path.extension().is_some_and(|extension| extension == EXTENSION) {
                match SnapshotFile::open(&path) {
                    Ok(file) if file.manifest.height <= up_to => {
                        held.push(Held { file: Arc::new(file), read_at: None })
                    }
                    Ok(_) => fs::remove_file(path)?,
                    Err(error) => {
                        tracing::warn!(file = %path.display(), %error, "removing a damaged snapshot");
                        fs::remove_file(path)?;
                    }
                }
            }
        }
        held.sort_by_key(|held| held.file.manifest.height);
        Ok(())
    }

    /// Removes the snapshots of heights that have been executed again since, with another result.
    pub fn drop_corrected(&self, chain: &Reader) -> Result<(), StorageError> {
        let files: Vec<_> = self.held().iter().map(|held| Arc::clone(&held.file)).collect();
        for file in files {
            let Some(results) = chain.results(file.manifest.height)? else { continue };
            let node = file.reader(|_| Ok(())).and_then(|mut input| NodeState::read(&mut input));
            let state = node.ok().and_then(|node| State::decode(&node.checkpoint).ok());
            if state.is_none_or(|state| state.app_hash() != results.app_hash) {
                self.discard(&file).map_err(|error| {
                    StorageError::new(format!("cannot remove {}: {error}", file.path.display()))
                })?;
            }
        }
        Ok(())
    }

    fn held(&self) -> MutexGuard<'_, Vec<Held>> {
        self.held.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn draft_path(&self) -> PathBuf {
        self.dir.join("making")
    }

    pub fn path(&self, height: Height) -> PathBuf {
        self.dir.join(format!("{:020}.{EXTENSION}", height.0))
    }

    pub fn manifests(&self) -> Vec<Arc<Manifest>> {
        self.held().iter().map(|held| Arc::clone(&held.file.manifest)).collect()
    }

    pub fn newest(&self) -> Option<Arc<Manifest>> {
        self.held().last().map(|held| Arc::clone(&held.file.manifest))
    }

    /// For a peer.
    pub fn borrow(&self, id: Hash) -> Option<Arc<SnapshotFile>> {
        let mut held = self.held();
        let held = held.iter_mut().find(|held| held.file.id == id)?;
        held.read_at = Some(Instant::now());
        Some(Arc::clone(&held.file))
    }

    /// Adds the newest, and removes all but the last `kept`, and one more that is being fetched.
    pub fn add(&self, file: SnapshotFile, kept: usize) -> io::Result<()> {
        let mut held = self.held();
        held.push(Held { file: Arc::new(file), read_at: None });
        let surplus = held.len().saturating_sub(kept);
        let in_use = |held: &Held| held.read_at.is_some_and(|at| at.elapsed() < IN_USE);
        let spared = held[..surplus].iter().rfind(|held| in_use(held)).map(|held| held.file.id);
        let old: Vec<_> = held.extract_if(..surplus, |held| Some(held.file.id) != spared).collect();
        drop(held);
        old.iter().try_for_each(|held| remove(&held.file.path))
    }

    pub fn discard(&self, file: &SnapshotFile) -> io::Result<()> {
        self.held().retain(|held| held.file.id != file.id);
        remove(&file.path)
    }
}

/// An operator may have removed it already.
fn remove(path: &Path) -> io::Result<()> {
    fs::remove_file(path).or_else(|error| match error.kind() {
        io::ErrorKind::NotFound => Ok(()),
        _ => Err(error),
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::node::snapshots::PieceFile;

    fn add(shelf: &Shelf, height: u64) -> Hash {
        let (manifest, _) = Manifest::new(Height(height), 0, 1, &[Hash::of(b"x")]);
        let draft = PieceFile::open(shelf.draft_path()).unwrap();
        let file = draft.finish(Arc::new(manifest), shelf.path(Height(height))).unwrap();
        let id = file.id;
        shelf.add(file, 2).unwrap();
        id
    }

    fn heights(data: &Path, up_to: u64) -> Vec<u64> {
        let shelf = Shelf::open(data, Height(up_to)).unwrap();
        assert_eq!(fs::read_dir(shelf.dir()).unwrap().count(), shelf.manifests().len());
        shelf.manifests().iter().map(|manifest| manifest.height.0).collect()
    }

    #[test]
    fn old_snapshots_go_but_for_one_that_is_being_fetched() {
        let data = tempfile::tempdir().unwrap();
        let shelf = Shelf::open(data.path(), Height(0)).unwrap();
        fs::create_dir(shelf.dir()).unwrap();
        for height in 1..=5 {
            let id = add(&shelf, height);
            if height <= 2 {
                // It counts as just read, however long the test takes.
                shelf.borrow(id).unwrap();
                shelf.held().last_mut().unwrap().read_at = Some(Instant::now() + 100 * IN_USE);
            }
        }
        fs::write(shelf.draft_path(), "half").unwrap();
        fs::write(shelf.path(Height(3)), "damaged").unwrap();
        assert_eq!(heights(data.path(), 5), [2, 4, 5]);
        assert_eq!(heights(data.path(), 4), [2, 4]);
    }
}
