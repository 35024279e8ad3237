//! Taking the results of the last blocks off a stopped node's chain, so that they execute again.

use super::StorageError;
use crate::chain::{Genesis, Height};
use crate::store::{CommitLog, Commits, Redo, Root};

/// A rollback that has been found possible.
pub struct Rollback {
    redo: Redo,
    /// The last height whose results are in the log now.
    pub from: Height,
    /// The last height whose results stay.
    pub to: Height,
}

impl Rollback {
    /// Changes nothing. Without `to`, it goes back by one height.
    pub fn plan(root: &Root, genesis: &Genesis, to: Option<Height>) -> Result<Self, StorageError> {
        let refusal = |why: String| Err(StorageError::new(why));
        if !CommitLog::exists(root) {
            let dir = root.dir.display();
            return refusal(format!("{dir} holds no chain; has this node ever run?"));
        }
        let (log, redo) = (Commits::inspect(root)?, Redo::new(root));
        let (segments, earliest) = (log.catalog().segments(), log.catalog().first());
        let newest = log.segment(segments.last().copied().unwrap_or(earliest))?;
        let from = newest.first.plus(newest.commits.len() as u64).minus(1);
        let decided = redo.read()?.last().map_or(from, |it| it.block.header.height.max(from));
        let confirmed = decided.minus(genesis.params.consensus.execution_lag.into());
        let to = to.unwrap_or(from.minus(1));
        if from < earliest || to < earliest.minus(1) {
            refusal(format!(
                "this node holds no block below {earliest}, and its chain ends at {from}"
            ))
        } else if to >= from {
            refusal(format!("this node's chain ends at height {from}; choose a lower one"))
        } else if to < confirmed {
            refusal(format!(
                "a quorum has signed the results up to height {confirmed}, so those cannot change; \
                 an application that is taken further back just replays them"
            ))
        } else {
            Ok(Self { redo, from, to })
        }
    }

    pub fn carry_out(self) -> Result<(), StorageError> {
        Ok(self.redo.take_above(self.to)?)
    }
}
