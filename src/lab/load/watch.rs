//! What the nodes report of the chain: its blocks, their latency, and whether all agree on them.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use crate::chain::{BlockId, Height};
use crate::lab::{Latencies, RunResult};
use crate::node::rpc::bulk::{Feed, FeedBlock, FeedCounters};

/// More than a node's feed holds.
const REMEMBERED_BLOCKS: usize = 16_384;
const TIMELINE_S: usize = 24 * 3600;

#[derive(Clone, Copy, Default)]
struct Node {
    /// `None` until the first request to it has succeeded or failed.
    reachable: Option<bool>,
    height: Height,
    counters: Option<FeedCounters>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Agreement {
    Same,
    /// Two nodes reported different blocks at this height.
    Fork(Height),
    /// This node answers, but has not reached the height to compare at.
    Behind(usize),
}

#[derive(Default)]
pub struct Watch {
    /// The part of the run that is measured.
    pub window: Range<Duration>,
    pub height: Height,
    /// Over the whole run, from any client.
    pub txs: u64,
    nodes: Vec<Node>,
    ids: BTreeMap<Height, BlockId>,
    fork: Option<Height>,
    /// The transactions of each second.
    timeline: Vec<u64>,
    blocks: u64,
    max_block_bytes: u64,
    window_txs: u64,
    window_bytes: u64,
    latencies: Latencies,
    depth_sum: u64,
    depth_samples: u64,
    received_bytes: u64,
    committed_bytes: u64,
}

impl Watch {
    pub fn new(nodes: usize, window: Range<Duration>) -> Self {
        Self { nodes: vec![Node::default(); nodes], window, ..Self::default() }
    }

    pub fn on_feed(&mut self, now: Duration, index: usize, feed: &Feed) {
        let node = &mut self.nodes[index];
        let (after, before) = (feed.counters, node.counters.unwrap_or(feed.counters));
        // Counters fall back to zero when a node restarts.
        let growth = |after: u64, before| after.checked_sub(before).unwrap_or(after);
        if self.window.contains(&now) {
            self.received_bytes += growth(after.chunk_bytes, before.chunk_bytes);
            self.committed_bytes += growth(after.committed_bytes, before.committed_bytes);
        }
        let height = feed.next.minus(1).min(feed.executed);
        *node = Node { reachable: Some(true), height, counters: Some(after) };
        for block in &feed.blocks {
            self.on_block(now, block);
        }
    }

    fn on_block(&mut self, now: Duration, block: &FeedBlock) {
        let measured = self.window.contains(&now);
        if *self.ids.entry(block.height).or_insert(block.id) != block.id {
            self.fork.get_or_insert(block.height);
        }
        if self.ids.len() > REMEMBERED_BLOCKS {
            self.ids.pop_first();
        }
        if measured {
            let proposed_us = block.time_ms.saturating_mul(1000);
            self.latencies.record_us(block.committed_us.saturating_sub(proposed_us), 1);
            self.depth_sum += block.pipeline_depth;
            self.depth_samples += 1;
        }
        if block.height > self.height {
            self.height = block.height;
            self.txs += block.executed_txs;
            let second = now.as_secs() as usize;
            if second < TIMELINE_S {
                self.timeline.resize(self.timeline.len().max(second + 1), 0);
                self.timeline[second] += block.executed_txs;
            }
            if measured {
                self.blocks += 1;
                self.max_block_bytes = self.max_block_bytes.max(block.body_bytes);
                self.window_txs += block.executed_txs;
                self.window_bytes += block.executed_bytes;
            }
        }
    }

    pub fn on_silence(&mut self, index: usize) {
        self.nodes[index].reachable = Some(false);
    }

    pub fn is_reachable(&self, index: usize) -> bool {
        self.nodes[index].reachable == Some(true)
    }

    pub fn silent(&self) -> Vec<usize> {
        (0..self.nodes.len()).filter(|index| self.nodes[*index].reachable == Some(false)).collect()
    }

    pub fn reachable(&self) -> usize {
        (0..self.nodes.len()).filter(|index| self.is_reachable(*index)).count()
    }

    /// A block names its parent, so nodes that agree at `height` agree on all before it.
    pub fn agreement(&self, height: Height) -> Agreement {
        let behind = (0..self.nodes.len())
            .find(|at| self.is_reachable(*at) && self.nodes[*at].height < height);
        self.fork.map(Agreement::Fork).or(behind.map(Agreement::Behind)).unwrap_or(Agreement::Same)
    }

    /// Fills in the figures that follow from the blocks alone.
    pub fn describe(&self, result: &mut RunResult) {
        let ratio = |a: u64, b: u64| (b > 0).then(|| a as f64 / b as f64);
        result.tps = self.per_second(self.window_txs);
        result.mb_per_s = self.per_second(self.window_bytes).map(|bytes| bytes / 1e6);
        result.set_latency(self.latencies.clone());
        result.blocks = Some(self.blocks);
        result.max_block_bytes = Some(self.max_block_bytes);
        result.pipeline_depth = ratio(self.depth_sum, self.depth_samples);
        result.copies_per_node = ratio(self.received_bytes, self.committed_bytes);
        let mut timeline = self.timeline.clone();
        timeline.resize(TIMELINE_S.min(self.window.end.as_secs() as usize), 0);
        result.extra.insert("timeline_tps".into(), timeline.into());
    }

    /// `None` if the run ended within its warm-up.
    pub fn per_second(&self, count: u64) -> Option<f64> {
        let window = &self.window;
        (!window.is_empty()).then(|| count as f64 / (window.end - window.start).as_secs_f64())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chain::NodeId;

    const SECOND: Duration = Duration::from_secs(1);

    fn feed(height: u64, id: u8) -> Feed {
        let block = FeedBlock {
            height: Height(height),
            id: BlockId([id; 32]),
            author: NodeId([0; 32]),
            time_ms: 0,
            committed_us: 1000,
            executed_us: 2000,
            executed_txs: 100,
            executed_bytes: 100_000,
            body_bytes: 100_400,
            pipeline_depth: 2,
            batches: Vec::new(),
        };
        let (next, executed) = (Height(height + 1), Height(height));
        Feed { blocks: vec![block], next, executed, ..Feed::default() }
    }

    #[test]
    fn a_block_counts_once_and_only_after_the_warm_up() {
        let mut watch = Watch::new(2, SECOND..3 * SECOND);
        watch.on_feed(Duration::ZERO, 0, &feed(1, 1));
        (0..2).for_each(|node| watch.on_feed(SECOND, node, &feed(2, 2)));
        let mut result = RunResult::default();
        watch.describe(&mut result);
        assert_eq!((result.tps, result.blocks), (Some(50.0), Some(1)));
    }

    #[test]
    fn a_laggard_and_a_fork_are_told_from_agreement() {
        let mut watch = Watch::new(2, SECOND..SECOND);
        (0..2).for_each(|node| watch.on_feed(SECOND, node, &feed(1, 1)));
        watch.on_feed(SECOND, 0, &feed(2, 2));
        assert_eq!(watch.agreement(Height(1)), Agreement::Same);
        assert_eq!(watch.agreement(Height(2)), Agreement::Behind(1));
        watch.on_feed(SECOND, 1, &feed(2, 9));
        assert_eq!(watch.agreement(Height(2)), Agreement::Fork(Height(2)));
    }
}
