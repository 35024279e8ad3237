//! The feed of executed blocks.

use std::time::{Duration, Instant};

use super::Service;
use crate::chain::Height;
use crate::node::rpc::bulk::{Feed, FeedCounters};
use crate::node::rpc::wait;

pub async fn serve(service: &Service, from: Option<Height>, wait: Duration) -> Feed {
    let recent = &service.recent;
    let from = from.unwrap_or(recent.executed().next());
    let found = || Some(recent.starting_at(from)).filter(|blocks| !blocks.is_empty());
    let blocks = wait::until(Instant::now() + wait, service.executed.when(found)).await;
    let (blocks, snapshot) = (blocks.unwrap_or_default(), service.node.handle.snapshot());
    let counters = snapshot.counters;
    Feed {
        next: blocks.last().map_or(from, |last| last.height.next()),
        blocks,
        executed: recent.executed(),
        catching_up: snapshot.catching_up,
        mempool_bytes: snapshot.mempool_bytes,
        counters: FeedCounters {
            tree_bytes: counters.tree_bytes,
            repair_bytes: counters.repair_bytes,
            chunk_bytes: counters.chunk_bytes,
            committed_bytes: counters.committed_bytes,
            signature_checks: counters.signature_checks,
        },
    }
}
