//! A disk in memory that loses what was not synced, and fills up on demand.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};

use super::disk::{Access, Disk, File};

/// A power cut keeps or loses each piece of this size by itself. Real sectors are larger, which
/// allows fewer outcomes.
const SECTOR_BYTES: usize = 32;

#[derive(Clone, Default)]
struct Content {
    now: Vec<u8>,
    synced: Vec<u8>,
    /// What the next sync writes. One that fails forgets these, as Linux does.
    dirty: Vec<Range<usize>>,
}

#[derive(Clone, Default)]
struct State {
    contents: Vec<Content>,
    names: BTreeMap<PathBuf, usize>,
    synced_names: BTreeMap<PathBuf, usize>,
    changes: u64,
    changes_allowed: Option<u64>,
}

impl State {
    fn change(&mut self) -> io::Result<()> {
        self.changes += 1;
        match self.changes_allowed {
            Some(allowed) if self.changes > allowed => Err(io::ErrorKind::StorageFull.into()),
            _ => Ok(()),
        }
    }
}

#[derive(Clone, Default)]
pub struct TestDisk(Arc<Mutex<State>>);

impl TestDisk {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    /// Lets `changes` more writes, syncs, creations and removals succeed, and fails all later ones.
    pub fn fill_after(&self, changes: u64) {
        let mut state = self.state();
        state.changes_allowed = Some(state.changes + changes);
    }

    /// A copy with room to spare, as the next process finds the disk after a kill.
    pub fn after_kill(&self) -> Self {
        Self(Arc::new(Mutex::new(State { changes_allowed: None, ..self.state().clone() })))
    }

    /// A copy with room to spare, in which each unsynced change has survived or not by chance.
    pub fn after_power_cut(&self, seed: u64) -> Self {
        let (disk, mut rng) = (self.after_kill(), fastrand::Rng::with_seed(seed));
        let (mut state, luck) = (disk.state(), [0.0, 0.5, 0.9][seed as usize % 3]);
        for Content { now, synced, dirty } in &mut state.contents {
            if rng.f64() < luck {
                synced.resize(rng.usize(synced.len().min(now.len())..=now.len()), 0);
                for (kept, written) in synced.chunks_mut(SECTOR_BYTES).zip(now.chunks(SECTOR_BYTES))
                {
                    if rng.f64() < luck {
                        kept.copy_from_slice(&written[..kept.len()]);
                    }
                }
            }
            now.clone_from(synced);
            dirty.clear();
        }
        if rng.f64() < luck {
            state.synced_names = state.names.clone();
        }
        state.names = state.synced_names.clone();
        drop(state);
        disk
    }

    pub fn files(&self) -> BTreeMap<PathBuf, Vec<u8>> {
        let state = self.state();
        state
            .names
            .iter()
            .map(|(path, at)| (path.clone(), state.contents[*at].now.clone()))
            .collect()
    }

    pub fn edit(&self, path: &Path, edit: impl FnOnce(&mut Vec<u8>)) {
        let mut state = self.state();
        let at = state.names[path];
        edit(&mut state.contents[at].now);
        state.contents[at].synced = state.contents[at].now.clone();
    }
}

impl Disk for TestDisk {
    fn create_dir(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<(String, u64)>> {
        let state = self.state();
        let entry = |(path, at): (&PathBuf, &usize)| {
            let name = path.strip_prefix(dir).ok()?.to_str()?.to_owned();
            Some((name, state.contents[*at].now.len() as u64))
        };
        Ok(state.names.iter().filter_map(entry).collect())
    }

    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn File>> {
        let mut state = self.state();
        if access != Access::Read && !state.names.contains_key(path) {
            state.change()?;
            let at = state.contents.len();
            state.contents.push(Content::default());
            state.names.insert(path.into(), at);
        }
        let at = *state.names.get(path).ok_or(io::ErrorKind::NotFound)?;
        Ok(Box::new(TestFile { disk: self.clone(), at }))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.state();
        state.change()?;
        let at = state.names.remove(from).ok_or(io::ErrorKind::NotFound)?;
        state.names.insert(to.into(), at);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let mut state = self.state();
        state.change()?;
        state.names.remove(path).map(drop).ok_or(io::ErrorKind::NotFound.into())
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        let state = &mut *self.state();
        state.change()?;
        state.synced_names.retain(|path, _| !path.starts_with(dir));
        let inside = state.names.iter().filter(|(path, _)| path.starts_with(dir));
        state.synced_names.extend(inside.map(|(path, at)| (path.clone(), *at)));
        Ok(())
    }
}

struct TestFile {
    disk: TestDisk,
    at: usize,
}

impl File for TestFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.disk.state().contents[self.at].now.len() as u64)
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let (state, start) = (self.disk.state(), offset as usize);
        let bytes = state.contents[self.at].now.get(start..start + buffer.len());
        buffer.copy_from_slice(bytes.ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut state = self.disk.state();
        let outcome = state.change();
        // A write that fills the disk lands in part.
        let bytes = if outcome.is_ok() { bytes } else { &bytes[..bytes.len() / 2] };
        let Content { now, dirty, .. } = &mut state.contents[self.at];
        let range = offset as usize..offset as usize + bytes.len();
        now.resize(now.len().max(range.end), 0);
        now[range.clone()].copy_from_slice(bytes);
        dirty.push(range);
        outcome
    }

    fn truncate(&self, bytes: u64) -> io::Result<()> {
        let mut state = self.disk.state();
        state.change()?;
        state.contents[self.at].now.resize(bytes as usize, 0);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.disk.state();
        let dirty = std::mem::take(&mut state.contents[self.at].dirty);
        state.change()?;
        let Content { now, synced, .. } = &mut state.contents[self.at];
        synced.resize(now.len(), 0);
        for Range { start, end } in dirty {
            let kept = start.min(now.len())..end.min(now.len());
            synced[kept.clone()].copy_from_slice(&now[kept]);
        }
        Ok(())
    }
}
