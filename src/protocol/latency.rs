//! The latency reporter: it finds round trips that differ from what the membership state holds.
//!
//! Invariants:
//! - It makes no report while another of this node's waits for a block.
//! - A report names each peer once, and never this node, and is within the ledger's limits.

use std::time::Duration;

use super::Moment;
use super::context::Context;
use super::operations::OperationPool;
use super::sync::BlockSync;
use crate::chain::{Link, NodeId, Request};
use crate::topology::Probe;

/// The least time from one look at the links to the next, and from one report to the next.
const REPORT_PERIOD: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub struct LatencyReporter {
    looked_at: Option<Moment>,
}

impl LatencyReporter {
    /// The report to sign and submit now, if there is one.
    pub fn poll(
        &mut self,
        cx: &Context,
        operations: &OperationPool,
        sync: &BlockSync,
    ) -> Option<Request> {
        let id = cx.chain.id();
        let due = self.looked_at.is_none_or(|at| cx.now() - at >= REPORT_PERIOD);
        if !due || operations.has_latency_report_of(&id) || sync.is_catching_up(cx) {
            return None;
        }
        self.looked_at = Some(cx.now());
        let probes = cx.chain.membership().probes(&id);
        let mut changes: Vec<_> = probes.iter().filter_map(|probe| change_of(cx, probe)).collect();
        // A candidate's first report says that it is ready to vote, so that waits for half its links.
        let unready = !cx.chain.is_member()
            && probes.iter().all(|probe| probe.recorded_us.is_none())
            && 2 * changes.len() < probes.len();
        changes.truncate(Request::MAX_MEASUREMENTS);
        debug_assert!(changes.iter().enumerate().all(|(at, (peer, rtt_us))| {
            *peer != id
                && *rtt_us <= Link::MAX_RTT_US
                && changes[..at].iter().all(|(other, _)| other != peer)
        }));
        (!changes.is_empty() && !unready).then_some(Request::Latency(changes))
    }
}

fn change_of(cx: &Context, probe: &Probe) -> Option<(NodeId, u32)> {
    let peer = cx.peers.get(cx.peers.link_of(&probe.peer)?)?;
    let rtt_us = peer.rtt_floor().to_replace(probe.recorded_us)?.min(Link::MAX_RTT_US);
    probe.is_news(rtt_us).then_some((probe.peer, rtt_us))
}
