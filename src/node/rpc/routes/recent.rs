//! Summaries of the latest executed blocks, kept for the feed.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::time::SystemTime;

use crate::chain::{Height, NodeId};
use crate::node::rpc::bulk::{FeedBatch, FeedBlock};
use crate::node::storage::ExecutedBlock;
use crate::topology::Membership;

const KEPT_BLOCKS: usize = 4096;
const KEPT_BATCHES: usize = 500_000;

/// A reply ends with the block that reaches either number.
const REPLY_BLOCKS: usize = 1000;
const REPLY_BATCHES: usize = 10_000;

/// The blocks are consecutive: a gap drops all before it.
pub struct Recent {
    blocks: RefCell<VecDeque<FeedBlock>>,
    batches: Cell<usize>,
    executed: Cell<Height>,
}

impl Recent {
    pub fn after(executed: Height) -> Self {
        Self { blocks: RefCell::default(), batches: Cell::new(0), executed: Cell::new(executed) }
    }

    pub fn executed(&self) -> Height {
        self.executed.get()
    }

    pub fn push(&self, block: &ExecutedBlock, membership: &Membership) {
        let view = membership.view_at(block.header.height).unwrap_or(membership.latest_view());
        let author = view.member(block.header.author).map(|member| member.entry.id);
        self.keep(summary(block, author.unwrap_or(NodeId([0; 32]))));
    }

    fn keep(&self, mut block: FeedBlock) {
        let mut blocks = self.blocks.borrow_mut();
        if blocks.back().is_some_and(|last| last.height.next() != block.height) {
            blocks.clear();
            self.batches.set(0);
        }
        let was_pending = |earlier: &&FeedBlock| earlier.committed_us / 1000 > block.time_ms;
        block.pipeline_depth = 1 + blocks.iter().rev().take_while(was_pending).count() as u64;
        self.executed.set(block.height.max(self.executed()));
        self.batches.update(|batches| batches + block.batches.len());
        while (blocks.len() >= KEPT_BLOCKS || self.batches.get() > KEPT_BATCHES)
            && let Some(oldest) = blocks.pop_front()
        {
            self.batches.update(|batches| batches - oldest.batches.len());
        }
        blocks.push_back(block);
    }

    pub fn starting_at(&self, from: Height) -> Vec<FeedBlock> {
        let blocks = self.blocks.borrow();
        let mut batches = 0;
        let fits = |block: &&FeedBlock| {
            let before = batches;
            batches += block.batches.len();
            before < REPLY_BATCHES
        };
        let start = blocks.partition_point(|block| block.height < from);
        blocks.range(start..).take(REPLY_BLOCKS).take_while(fits).cloned().collect()
    }
}

fn summary(block: &ExecutedBlock, author: NodeId) -> FeedBlock {
    let (header, results) = (&block.header, &block.results);
    let executed_bytes = if results.duplicates() == 0 {
        header.tx_bytes.into()
    } else {
        let ran = (0..).zip(block.body.txs()).filter(|(index, _)| !results.is_duplicate(*index));
        ran.map(|(_, tx)| tx.len() as u64).sum()
    };
    let batches = block.batches.iter().map(|batch| FeedBatch {
        id: batch.id,
        executed: batch.tx_count - batch.duplicates,
        duplicate: batch.duplicates,
        failed: batch.failed,
    });
    FeedBlock {
        height: header.height,
        id: header.id(),
        author,
        time_ms: header.time_ms,
        committed_us: unix_us(block.committed_at),
        executed_us: unix_us(block.executed_at),
        executed_txs: (header.tx_count - results.duplicates()).into(),
        executed_bytes,
        body_bytes: header.body_bytes.into(),
        pipeline_depth: 1,
        batches: batches.collect(),
    }
}

fn unix_us(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_micros() as u64)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chain::BlockId;

    /// Proposed every 100 ms, and committed 250 ms later.
    fn recent(heights: impl Iterator<Item = u64>) -> Recent {
        let recent = Recent::after(Height(0));
        for height in heights {
            recent.keep(FeedBlock {
                height: Height(height),
                id: BlockId([0; 32]),
                author: NodeId([0; 32]),
                time_ms: 100 * height,
                committed_us: (100 * height + 250) * 1000,
                executed_us: 0,
                executed_txs: 0,
                executed_bytes: 0,
                body_bytes: 0,
                pipeline_depth: 0,
                batches: Vec::new(),
            });
        }
        recent
    }

    #[test]
    fn depth_counts_the_blocks_in_flight_at_the_proposal() {
        let blocks = recent(1..=4).starting_at(Height(1));
        assert_eq!(blocks.iter().map(|b| b.pipeline_depth).collect::<Vec<_>>(), [1, 2, 3, 3]);
    }

    #[test]
    fn a_reader_that_is_too_late_or_meets_a_gap_sees_where_the_blocks_start() {
        let blocks = recent(1..=5000).starting_at(Height(1));
        assert_eq!((blocks[0].height, blocks.len()), (Height(905), REPLY_BLOCKS));
        assert_eq!(recent([1, 2, 4].into_iter()).starting_at(Height(1))[0].height, Height(4));
    }
}
