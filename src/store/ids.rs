//! The ids of recent transactions, which the duplicate window needs after their blocks are gone.

use std::collections::VecDeque;

use super::StoreError;
use super::log::{Folder, Log, MAX_FRAMES_BYTES, Root};
use crate::chain::{ConsensusParams, Height, TxId};

/// One frame for each committed block that has transactions. It is synced only now and then: what
/// a crash takes from its end is derived again from the bodies.
pub struct IdLog {
    log: Log,
    window_txs: u64,
    /// The window is kept as it was this many heights ago, since those may be executed again.
    lag_heights: u64,
    last: Height,
    /// Each segment, with its number of ids.
    counts: VecDeque<(Height, u64)>,
}

impl IdLog {
    pub fn folder(root: &Root) -> Folder {
        Folder::new(root, "ids")
    }

    /// Drops the ids above `last` from a log that is not open.
    pub fn cut(root: &Root, last: Height) -> Result<(), StoreError> {
        Self::folder(root).cut(last, |_, scan| {
            for frame in &scan.frames {
                if frame.decode::<(Height, Vec<TxId>)>(&scan.path)?.0 > last {
                    return Ok(Some(frame.offset));
                }
            }
            Ok(None)
        })
    }

    /// Hands the stored ids to `recall`, oldest first.
    pub fn open(
        root: &Root,
        params: &ConsensusParams,
        mut recall: impl FnMut(&[TxId]),
    ) -> Result<Self, StoreError> {
        let (log, scans) = Log::open(Self::folder(root), Height(0), None)?;
        let (mut last, mut counts) = (log.segment.minus(1), VecDeque::new());
        for (segment, scan) in scans {
            let mut count = 0;
            for frame in &scan.frames {
                let (height, ids): (Height, Vec<TxId>) = frame.decode(&scan.path)?;
                (last, count) = (last.max(height), count + ids.len() as u64);
                recall(&ids);
            }
            counts.push_back((segment, count));
        }
        let (window_txs, lag_heights) =
            (params.dedup_window_txs.into(), params.execution_lag.into());
        Ok(Self { log, window_txs, lag_heights, last, counts })
    }

    /// The log lacks nothing up to this height.
    pub fn last(&self) -> Height {
        self.last
    }

    /// The commit of `height` must be durable.
    pub fn append(&mut self, height: Height, ids: &[TxId]) -> Result<(), StoreError> {
        if ids.is_empty() {
            return Ok(());
        }
        self.log.append(&(height, ids))?;
        self.last = height;
        if let Some((_, count)) = self.counts.back_mut() {
            *count += ids.len() as u64;
        }
        if self.log.frames_bytes() >= MAX_FRAMES_BYTES && self.log.roll(height.next(), None)? {
            self.counts.push_back((height.next(), 0));
            while self.count_after_first(height.minus(self.lag_heights)) >= self.window_txs {
                self.counts.pop_front();
            }
            self.log.prune(self.counts.front().map_or(Height(0), |(segment, _)| *segment))?;
        }
        Ok(())
    }

    /// The ids in the segments after the first that hold nothing above `last`.
    fn count_after_first(&self, last: Height) -> u64 {
        let with_next = self.counts.iter().zip(self.counts.iter().skip(1)).skip(1);
        with_next.filter(|(_, (next, _))| *next <= last.next()).map(|((_, count), _)| count).sum()
    }

    /// Notes that nothing is lacking up to `height`, and makes the log durable.
    pub fn sync(&mut self, height: Height) -> Result<(), StoreError> {
        self.log.append(&(height, Vec::<TxId>::new()))?;
        self.last = height;
        self.log.sync()
    }
}
