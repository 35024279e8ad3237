//! The commit log: the chain itself, one frame to a height.
//!
//! Each segment starts with a checkpoint of the state before its first height. So a restart reads
//! only the last segment, and any number of the oldest may go.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use borsh::{BorshDeserialize, BorshSerialize};

use super::frames::{Frame, Scan};
use super::log::{Catalog, Folder, Log, MAX_FRAMES_BYTES, Root, SEGMENT};
use super::{StoreError, Stored};
use crate::chain::{Certificate, Height};

/// For how many segments the frames' offsets stay in memory.
const INDEXED_SEGMENTS: usize = 16;

/// A committed block.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Commit {
    pub block: Stored,
    pub certificate: Arc<Certificate>,
    /// What came of executing it, in the caller's encoding.
    pub results: Vec<u8>,
}

/// All of one segment.
pub struct CommitSegment {
    #[cfg_attr(not(feature = "cli"), expect(dead_code, reason = "only `duet verify` reads it"))]
    pub path: PathBuf,
    pub first: Height,
    /// The state before `first`, in the caller's encoding, with its offset.
    pub checkpoint: (u64, Vec<u8>),
    /// Consecutive heights from `first`, each with its offset.
    pub commits: Vec<(u64, Commit)>,
}

impl CommitSegment {
    fn decode(first: Height, scan: &Scan) -> Result<Self, StoreError> {
        let path = scan.path.clone();
        let Some((checkpoint, frames)) = scan.frames.split_first() else {
            return Err(StoreError::damaged(&path, 0, "it lacks its checkpoint"));
        };
        let commit = |(frame, index): (&Frame, u64)| {
            let commit: Commit = frame.decode(&path)?;
            if commit.block.header.height != first.plus(index) {
                let what = format!("height {} belongs there", first.plus(index));
                return Err(StoreError::damaged(&path, frame.offset, what));
            }
            Ok((frame.offset, commit))
        };
        let commits = frames.iter().zip(0..).map(commit).collect::<Result<_, _>>()?;
        Ok(Self {
            first,
            checkpoint: (checkpoint.offset, checkpoint.decode(&path)?),
            commits,
            path,
        })
    }

    fn offsets(&self) -> Vec<u64> {
        let commits = self.commits.iter().map(|(offset, _)| *offset);
        std::iter::once(self.checkpoint.0).chain(commits).collect()
    }
}

/// The reading end, for any thread.
#[derive(Clone)]
pub struct Commits {
    folder: Folder,
    catalog: Catalog,
    /// The frames' offsets in some segments. The one being written is always among them.
    offsets: Arc<Mutex<BTreeMap<Height, Vec<u64>>>>,
}

impl Commits {
    /// Reads a log that nobody writes, and changes nothing.
    pub fn inspect(root: &Root) -> Result<Self, StoreError> {
        let folder = Folder::new(root, "commits");
        Ok(Self { catalog: Catalog::of(&folder)?, folder, offsets: Arc::default() })
    }

    #[cfg(feature = "cli")]
    pub fn folder(&self) -> &Folder {
        &self.folder
    }

    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    pub fn segment(&self, first: Height) -> Result<CommitSegment, StoreError> {
        let is_last = self.catalog.segment_of(Height(u64::MAX)) == Some(first);
        CommitSegment::decode(first, &self.folder.scan(first, is_last)?)
    }

    /// `None` if `height` has been dropped or is yet to come.
    pub fn get(&self, height: Height) -> Result<Option<Commit>, StoreError> {
        self.read(height, |first| 1 + (height.0 - first.0) as usize)
    }

    /// The checkpoint of the segment that holds `height`.
    pub fn checkpoint(&self, height: Height) -> Result<Option<Vec<u8>>, StoreError> {
        self.read(height, |_| 0)
    }

    /// Reads from the segment of `height` the frame with the number that `pick` gives.
    fn read<T: BorshDeserialize>(
        &self,
        height: Height,
        pick: impl Fn(Height) -> usize,
    ) -> Result<Option<T>, StoreError> {
        let Some(first) = self.catalog.segment_of(height) else { return Ok(None) };
        let outcome = self.offset(first, pick(first)).and_then(|offset| {
            let path = self.folder.path(first, SEGMENT);
            offset.map(|offset| self.folder.read_frame(first, offset)?.decode(&path)).transpose()
        });
        // Retention may have taken the file meanwhile.
        if height < self.catalog.first() { Ok(None) } else { outcome }
    }

    fn offset(&self, first: Height, frame: usize) -> Result<Option<u64>, StoreError> {
        if let Some(offsets) = self.offsets().get(&first) {
            return Ok(offsets.get(frame).copied());
        }
        let offsets = self.segment(first)?.offsets();
        let offset = offsets.get(frame).copied();
        self.remember(first, offsets);
        Ok(offset)
    }

    fn remember(&self, first: Height, offsets: Vec<u64>) {
        let mut known = self.offsets();
        if known.len() >= INDEXED_SEGMENTS {
            // A random one, so that readers at several old heights do not keep evicting each other.
            let evicted = known.keys().nth(fastrand::usize(..known.len() - 1)).copied();
            known.retain(|segment, _| Some(*segment) != evicted);
        }
        known.entry(first).or_insert(offsets);
    }

    fn offsets(&self) -> MutexGuard<'_, BTreeMap<Height, Vec<u64>>> {
        self.offsets.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The writing end.
pub struct CommitLog {
    log: Log,
    commits: Commits,
    next: Height,
    /// The size of the bodies that the current segment commits.
    body_bytes: u64,
    checkpoint_bytes: u64,
}

impl CommitLog {
    pub fn exists(root: &Root) -> bool {
        Folder::new(root, "commits").segments().is_ok_and(|segments| !segments.is_empty())
    }

    /// Makes a log whose first block will be at `first`.
    pub fn create(root: &Root, first: Height, checkpoint: &[u8]) -> Result<(), StoreError> {
        Folder::new(root, "commits").begin(first, Some(checkpoint))
    }

    /// Gives another checkpoint to a log that holds no commit and is not open. A crash may leave no log.
    pub fn recreate(root: &Root, first: Height, checkpoint: &[u8]) -> Result<(), StoreError> {
        Folder::new(root, "commits").remove(first, SEGMENT)?;
        Self::create(root, first, checkpoint)
    }

    /// Drops the commits above `last` from a log that is not open.
    pub(super) fn cut(root: &Root, last: Height) -> Result<(), StoreError> {
        Folder::new(root, "commits").cut(last, |first, scan| {
            let commits = CommitSegment::decode(first, scan)?.commits;
            Ok(commits.iter().find(|(_, it)| it.block.header.height > last).map(|(at, _)| *at))
        })
    }

    /// Returns the last segment beside the log. A new log starts with `genesis_checkpoint`.
    pub fn open(
        root: &Root,
        genesis_checkpoint: &[u8],
    ) -> Result<(Self, CommitSegment), StoreError> {
        let folder = Folder::new(root, "commits");
        let (log, scans) = Log::open(folder.clone(), Height(u64::MAX), Some(genesis_checkpoint))?;
        let (first, scan) = &scans[scans.len() - 1];
        let last = CommitSegment::decode(*first, scan)?;
        let commits = Commits { folder, catalog: log.catalog.clone(), offsets: Arc::default() };
        commits.remember(*first, last.offsets());
        let sizes = last.commits.iter().map(|(_, commit)| commit.block.header.body_bytes);
        let (next, body_bytes) = (first.plus(sizes.len() as u64), sizes.map(u64::from).sum());
        let checkpoint_bytes = last.checkpoint.1.len() as u64;
        Ok((Self { log, commits, next, body_bytes, checkpoint_bytes }, last))
    }

    pub fn commits(&self) -> &Commits {
        &self.commits
    }

    pub fn append(&mut self, commit: &Commit) -> Result<(), StoreError> {
        assert_eq!(commit.block.header.height, self.next, "commits come in order of height");
        let offset = self.log.append(commit)?;
        self.commits.offsets().entry(self.log.segment).or_default().push(offset);
        self.next = self.next.next();
        self.body_bytes += u64::from(commit.block.header.body_bytes);
        Ok(())
    }

    pub fn sync(&mut self) -> Result<(), StoreError> {
        self.log.sync()
    }

    /// Whether the current segment, with its blocks' bodies, has reached either limit. Its checkpoint
    /// does not count, or a large one would have every block write another.
    pub fn is_full(&self, bytes: u64, heights: u64) -> bool {
        let frames_bytes = self.log.frames_bytes() - self.checkpoint_bytes;
        frames_bytes >= MAX_FRAMES_BYTES
            || frames_bytes + self.body_bytes >= bytes
            || self.log.segment.plus(heights) <= self.next
    }

    /// Starts a new segment. `checkpoint` is the state after the last commit.
    pub fn roll(&mut self, checkpoint: &[u8]) -> Result<(), StoreError> {
        if self.log.roll(self.next, Some(checkpoint))? {
            self.commits.remember(self.next, self.commits.segment(self.next)?.offsets());
            (self.body_bytes, self.checkpoint_bytes) = (0, checkpoint.len() as u64);
        }
        Ok(())
    }

    /// Drops the segments that lie wholly below `earliest`.
    pub fn prune(&mut self, earliest: Height) -> Result<(), StoreError> {
        self.log.prune(earliest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chain::BlockId;
    use crate::store::test_disk::TestDisk;

    #[test]
    fn a_large_checkpoint_alone_does_not_fill_a_segment() {
        let (disk, genesis) = (Arc::new(TestDisk::default()), BlockId([0; 32]));
        let root = Root { disk, dir: "data".into(), genesis };
        let (log, _) = CommitLog::open(&root, &vec![0; MAX_FRAMES_BYTES as usize]).unwrap();
        assert!(!log.is_full(1000, 1000));
    }
}
