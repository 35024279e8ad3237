//! A folder of segments: finding them, starting the next, and dropping the oldest.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use borsh::BorshSerialize;

use super::disk::{Access, Disk};
use super::error::{During, StoreError};
use super::frames::{self, Frame, Scan, Writer};
use crate::chain::{BlockId, Height};

pub(super) const SEGMENT: &str = "log";
pub(super) const BODIES: &str = "bodies";

/// A segment's frames are read whole, so they are kept to about this size.
pub(super) const MAX_FRAMES_BYTES: u64 = 4_000_000;

/// One chain's data directory.
#[derive(Clone)]
pub struct Root {
    pub disk: Arc<dyn Disk>,
    pub dir: PathBuf,
    pub genesis: BlockId,
}

/// One log's directory.
#[derive(Clone)]
pub struct Folder(Root);

impl Folder {
    pub(super) fn new(root: &Root, name: &str) -> Self {
        Self(Root { dir: root.dir.join(name), ..root.clone() })
    }

    pub(super) fn disk(&self) -> &dyn Disk {
        &*self.0.disk
    }

    pub fn dir(&self) -> &Path {
        &self.0.dir
    }

    pub(super) fn path(&self, segment: Height, extension: &str) -> PathBuf {
        self.dir().join(format!("{:020}.{extension}", segment.0))
    }

    /// The length of each file with that extension, by its segment.
    fn sizes(&self, extension: &str) -> Result<BTreeMap<Height, u64>, StoreError> {
        let segment = |name: &str| {
            let stem = name.strip_suffix(extension)?.strip_suffix('.')?;
            stem.parse().ok().filter(|_| stem.len() == 20).map(Height)
        };
        let files = self.disk().list(self.dir()).during("list", self.dir())?;
        Ok(files.iter().filter_map(|(name, bytes)| Some((segment(name)?, *bytes))).collect())
    }

    /// The segments' names, oldest first.
    pub fn segments(&self) -> Result<Vec<Height>, StoreError> {
        Ok(self.sizes(SEGMENT)?.into_keys().collect())
    }

    pub(super) fn scan(&self, segment: Height, is_last: bool) -> Result<Scan, StoreError> {
        frames::scan(self.disk(), self.path(segment, SEGMENT), self.0.genesis, is_last)
    }

    pub(super) fn read_frame(&self, segment: Height, offset: u64) -> Result<Frame, StoreError> {
        frames::read_frame(self.disk(), &self.path(segment, SEGMENT), self.0.genesis, offset)
    }

    /// Checks every frame's checksum and changes nothing. Returns the length of the torn tail.
    #[cfg(feature = "cli")]
    pub fn check(&self) -> Result<u64, StoreError> {
        let segments = self.segments()?;
        segments
            .iter()
            .map(|name| Ok(self.scan(*name, segments.last() == Some(name))?.torn_bytes))
            .sum()
    }

    /// Makes the folder and its first segment, unless it has one.
    pub(super) fn begin(&self, segment: Height, first: Option<&[u8]>) -> Result<(), StoreError> {
        self.disk().create_dir(self.dir()).during("create", self.dir())?;
        if self.segments()?.is_empty() {
            self.create(segment, first)?;
        }
        Ok(())
    }

    pub(super) fn create(
        &self,
        segment: Height,
        first: Option<&[u8]>,
    ) -> Result<Writer, StoreError> {
        let writer =
            Writer::create(self.disk(), self.path(segment, SEGMENT), self.0.genesis, first)?;
        self.sync().map(|()| writer)
    }

    pub(super) fn sync(&self) -> Result<(), StoreError> {
        self.disk().sync_dir(self.dir()).during("sync", self.dir())
    }

    /// Drops all that is above `last`, newest first, so that a crash leaves no gap. `first_above`
    /// finds the offset of the first such frame in the segment that is left at the end.
    pub(super) fn cut(
        &self,
        last: Height,
        first_above: impl FnOnce(Height, &Scan) -> Result<Option<u64>, StoreError>,
    ) -> Result<(), StoreError> {
        let mut segments = self.segments()?;
        while segments.len() > 1
            && let Some(newest) = segments.pop_if(|newest| *newest > last.next())
        {
            self.remove(newest, SEGMENT)?;
            self.sync()?;
        }
        let Some(&segment) = segments.last() else { return Ok(()) };
        let scan = self.scan(segment, true)?;
        if let Some(offset) = first_above(segment, &scan)? {
            let file = self.disk().open(&scan.path, Access::Write).during("open", &scan.path)?;
            file.truncate(offset).and_then(|()| file.sync()).during("cut", &scan.path)?;
        }
        Ok(())
    }

    pub(super) fn remove(&self, segment: Height, extension: &str) -> Result<(), StoreError> {
        let path = self.path(segment, extension);
        match self.disk().remove(&path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(()),
            outcome => outcome.during("remove", &path),
        }
    }
}

/// The segments of a log with their sizes, for other threads to see.
#[derive(Clone, Default)]
pub struct Catalog(Arc<Mutex<BTreeMap<Height, u64>>>);

impl Catalog {
    pub(super) fn of(folder: &Folder) -> Result<Self, StoreError> {
        let (mut sizes, bodies) = (folder.sizes(SEGMENT)?, folder.sizes(BODIES)?);
        for (segment, bytes) in &mut sizes {
            *bytes += bodies.get(segment).unwrap_or(&0);
        }
        Ok(Self(Arc::new(Mutex::new(sizes))))
    }

    fn lock(&self) -> MutexGuard<'_, BTreeMap<Height, u64>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The segments' names, oldest first.
    pub fn segments(&self) -> Vec<Height> {
        self.lock().keys().copied().collect()
    }

    pub fn first(&self) -> Height {
        self.lock().keys().next().copied().unwrap_or(Height(1))
    }

    /// The oldest segment that may hold `height` or anything above it.
    pub fn segment_of(&self, height: Height) -> Option<Height> {
        self.lock().range(..=height).next_back().map(|(segment, _)| *segment)
    }

    /// The size of the segments that are needed to keep every height from `earliest`.
    pub fn bytes_from(&self, earliest: Height) -> u64 {
        let first = self.segment_of(earliest).unwrap_or_default();
        self.lock().range(first..).map(|(_, bytes)| bytes).sum()
    }
}

/// The writing end of a log.
pub struct Log {
    pub folder: Folder,
    pub catalog: Catalog,
    /// The segment being written.
    pub segment: Height,
    /// The length of that segment's bodies file, if it has one.
    pub body_bytes: u64,
    writer: Writer,
}

impl Log {
    /// Opens or makes the log, and returns with it the segments that may hold heights from `from`.
    /// `first` is the first frame of a new log. Nothing is repaired unless all of those are sound.
    pub fn open(
        folder: Folder,
        from: Height,
        first: Option<&[u8]>,
    ) -> Result<(Self, Vec<(Height, Scan)>), StoreError> {
        folder.begin(Height(1), first)?;
        let catalog = Catalog::of(&folder)?;
        let (segments, oldest) = (catalog.segments(), catalog.segment_of(from).unwrap_or_default());
        let segment = segments.last().copied().unwrap_or_default();
        let mut scans = (segments.iter().filter(|name| (oldest..segment).contains(name)))
            .map(|name| Ok((*name, folder.scan(*name, false)?)))
            .collect::<Result<Vec<_>, StoreError>>()?;
        let last = folder.scan(segment, true)?;
        let writer = Writer::resume(folder.disk(), &last)?;
        scans.push((segment, last));
        // A crash can fall between the removal of a segment and that of its bodies.
        for (orphan, _) in folder.sizes(BODIES)?.range(..catalog.first()) {
            folder.remove(*orphan, BODIES)?;
        }
        folder.sync()?;
        Ok((Self { folder, catalog, segment, body_bytes: 0, writer }, scans))
    }

    /// The length of the current segment's frames.
    pub fn frames_bytes(&self) -> u64 {
        self.writer.bytes()
    }

    /// Returns the frame's offset.
    pub fn append(&mut self, record: &impl BorshSerialize) -> Result<u64, StoreError> {
        let offset = self.writer.append(record)?;
        self.count_bytes();
        Ok(offset)
    }

    pub fn sync(&mut self) -> Result<(), StoreError> {
        self.writer.sync()
    }

    /// Makes all that was appended durable, and starts the segment `next`. Every height in the log
    /// must be below it. Does nothing, and returns false, if that name is not past the current one.
    pub fn roll(&mut self, next: Height, first: Option<&[u8]>) -> Result<bool, StoreError> {
        if next <= self.segment {
            return Ok(false);
        }
        self.writer.finish()?;
        self.count_bytes();
        self.writer = self.folder.create(next, first)?;
        (self.segment, self.body_bytes) = (next, 0);
        self.count_bytes();
        Ok(true)
    }

    /// Removes the segments that hold nothing at or above `earliest`.
    pub fn prune(&mut self, earliest: Height) -> Result<(), StoreError> {
        let keep = self.catalog.segment_of(earliest).unwrap_or_default();
        while self.catalog.first() < keep {
            let oldest = self.catalog.first();
            self.catalog.lock().remove(&oldest);
            self.folder.remove(oldest, SEGMENT)?;
            // One at a time, so that a crash leaves no gap and no segment without its bodies.
            self.folder.sync()?;
            self.folder.remove(oldest, BODIES)?;
        }
        Ok(())
    }

    fn count_bytes(&self) {
        self.catalog.lock().insert(self.segment, self.writer.bytes() + self.body_bytes);
    }
}
