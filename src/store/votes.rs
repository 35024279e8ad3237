//! The vote log: what this node has signed at heights whose commit is not yet durable.

use super::StoreError;
use super::log::{Folder, Log, Root};
use crate::chain::{Height, Record};

const SEGMENT_BYTES: u64 = 1_000_000;

pub struct VoteLog {
    log: Log,
    highest: Height,
}

impl VoteLog {
    pub fn folder(root: &Root) -> Folder {
        Folder::new(root, "votes")
    }

    /// Returns the records above `committed`, oldest first.
    pub fn open(root: &Root, committed: Height) -> Result<(Self, Vec<Record>), StoreError> {
        let (log, scans) = Log::open(Self::folder(root), committed.next(), None)?;
        let mut records = (scans.iter())
            .flat_map(|(_, scan)| scan.frames.iter().map(|frame| frame.decode(&scan.path)))
            .collect::<Result<Vec<Record>, _>>()?;
        let highest = records.iter().map(Record::height).max().unwrap_or_default();
        records.retain(|record| record.height() > committed);
        Ok((Self { log, highest }, records))
    }

    /// Records up to this height may have been dropped.
    pub fn forgotten_to(&self) -> Height {
        self.log.catalog.first().minus(1)
    }

    /// Returns once all of `records` are durable.
    pub fn append(&mut self, records: &[Record]) -> Result<(), StoreError> {
        for record in records {
            self.log.append(record)?;
            self.highest = self.highest.max(record.height());
        }
        self.log.sync()
    }

    /// Drops old segments. The commit of `committed` must be durable.
    pub fn trim(&mut self, committed: Height) -> Result<(), StoreError> {
        if self.log.frames_bytes() >= SEGMENT_BYTES {
            self.log.roll(self.highest.next(), None)?;
        }
        self.log.prune(committed.next())
    }
}
