//! The thread that keeps the transaction index up with the chain.

use std::sync::Arc;

use super::{BlockResults, ExecutedBlock, Inbox, Reader, StorageError, TxIndex};

/// Indexes the blocks from `inbox`, and from the log those that it missed.
pub fn index_blocks(
    index: &TxIndex,
    reader: &Reader,
    inbox: &Inbox<Arc<ExecutedBlock>>,
) -> Result<(), StorageError> {
    loop {
        let status = reader.status();
        let next = index.height().next().max(status.earliest);
        if next > status.executed || !inbox.is_empty() {
            let Ok(Some(block)) = inbox.recv() else { return Ok(()) };
            if block.header.height == next {
                index.add(&block.header, &block.body, &block.results)?;
            }
        } else if let (Some(commit), Some(body)) = (reader.entry(next)?, reader.body(next)?) {
            index.add(&commit.block.header, &body, &BlockResults::of(&commit)?)?;
        }
    }
}
