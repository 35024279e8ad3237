//! The sending end: follows what the replica hands over, and corrects its mempool.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use futures_lite::future;

use super::outstanding::{Change, Outstanding};
use crate::chain::{Batch, BatchId, Header};
use crate::node::queue::Receiver;
use crate::node::storage::ExecutedBlock;
use crate::node::{Handle, SubmitError};
use crate::protocol::Event;

/// A block is busy if it holds this fraction of what a block or a mempool can.
const BUSY_DIVISOR: usize = 8;

const RETRY_INTERVAL: Duration = Duration::from_millis(50);
const WARNING_GAP: Duration = Duration::from_secs(10);

/// Runs for as long as the node does. `sent` are the batches that the replica hands over.
pub async fn follow(
    handle: Handle,
    sent: Receiver<Arc<Batch>>,
    blocks: Receiver<Arc<ExecutedBlock>>,
) -> Result<()> {
    let (mut outstanding, mut warned_at) = (None, None::<Instant>);
    while let Some(block) = blocks.recv().await {
        let height = block.header.height;
        let outstanding = outstanding.get_or_insert_with(|| Outstanding::after(height));
        let mut changes = Vec::new();
        while let Some(batch) = sent.try_recv() {
            changes.extend(outstanding.sent(batch));
            glommio::yield_if_needed().await;
        }
        changes.extend(outstanding.executed(height, &block.body, is_busy(&handle, &block.header)));
        for change in changes {
            match change {
                Change::Replace { batch, rest } => replace(&handle, batch, rest).await,
                Change::GiveUp(batch) => {
                    replace(&handle, batch.id(), None).await;
                    handle.parts().metrics.abandoned_txs.inc_by(batch.tx_count().into());
                    if warned_at.is_none_or(|at| at.elapsed() >= WARNING_GAP) {
                        warned_at = Some(Instant::now());
                        tracing::warn!(
                            txs = batch.tx_count(),
                            "gave up transactions that no peer takes; check that this node's \
                             application accepts only what the validators' does"
                        );
                    }
                }
            }
        }
        glommio::yield_if_needed().await;
    }
    // The node is stopping, and will end this shard.
    future::pending().await
}

fn is_busy(handle: &Handle, header: &Header) -> bool {
    let params = handle.limits();
    let most_bytes = handle.config().mempool.max_bytes.min(params.max_block_bytes as usize);
    header.tx_bytes as usize * BUSY_DIVISOR >= most_bytes
        || header.tx_count as usize * BUSY_DIVISOR >= params.max_block_txs as usize
}

/// Both steps are one call, so that no client can take the room between them.
async fn replace(handle: &Handle, batch: BatchId, rest: Option<Arc<Batch>>) {
    loop {
        let rest = rest.clone();
        let replaced = handle.call(0, move |replica, now| {
            replica.handle(now, Event::Withdrawn(batch));
            // There is no room only if the batch was gone already, having committed whole.
            rest.and_then(|rest| replica.submit(now, rest).ok())
        });
        if replaced.await != Err(SubmitError::Busy) {
            return;
        }
        glommio::timer::sleep(RETRY_INTERVAL).await;
    }
}
