//! Commits that were taken off the end of the commit log, to be executed again.
//!
//! They are decided, and the vote log may have forgotten their heights. So they are durable here
//! before they leave the log, and the node puts them all back before it signs anything.

use std::io::ErrorKind;

use super::error::During;
use super::log::{Folder, Root, SEGMENT};
use super::{Commit, CommitLog, Commits, IdLog, StoreError};
use crate::chain::Height;

/// One segment, whose only frame holds the commits. If a crash has left several, the first counts.
pub struct Redo(Root);

impl Redo {
    pub fn new(root: &Root) -> Self {
        Self(root.clone())
    }

    fn folder(&self) -> Folder {
        Folder::new(&self.0, "redo")
    }

    fn segments(&self) -> Result<Vec<Height>, StoreError> {
        let folder = self.folder();
        match folder.disk().list(folder.dir()) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            listed => listed.during("list", folder.dir()).and_then(|_| folder.segments()),
        }
    }

    /// Consecutive commits. The log may have some of them too.
    pub fn read(&self) -> Result<Vec<Commit>, StoreError> {
        let Some(first) = self.segments()?.first().copied() else { return Ok(Vec::new()) };
        let scan = self.folder().scan(first, true)?;
        let frame = scan.frames.first();
        let frame = frame.ok_or_else(|| StoreError::damaged(&scan.path, 0, "it is empty"))?;
        borsh::from_slice(&frame.decode::<Vec<u8>>(&scan.path)?)
            .map_err(|error| StoreError::damaged(&scan.path, frame.offset, error.to_string()))
    }

    /// Moves the commits above `last` here. Nothing else may have the logs open.
    pub fn take_above(&self, last: Height) -> Result<(), StoreError> {
        let (log, mut taken) = (Commits::inspect(&self.0)?, Vec::new());
        while let Some(commit) = log.get(last.next().plus(taken.len() as u64))? {
            taken.push(commit);
        }
        let end = last.plus(taken.len() as u64);
        taken.extend(self.read()?.into_iter().filter(|commit| commit.block.header.height > end));
        let folder = self.folder();
        folder.disk().create_dir(folder.dir()).during("create", folder.dir())?;
        let bytes = borsh::to_vec(&taken).during("encode a record for", folder.dir())?;
        folder.create(last.next(), Some(&bytes))?;
        CommitLog::cut(&self.0, last)?;
        IdLog::cut(&self.0, last)
    }

    /// The commit log durably holds them all again.
    pub fn clear(&self) -> Result<(), StoreError> {
        let folder = self.folder();
        for segment in self.segments()?.into_iter().rev() {
            folder.remove(segment, SEGMENT)?;
            folder.sync()?;
        }
        Ok(())
    }
}
