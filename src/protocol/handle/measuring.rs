//! Telling the ledger of round trips that differ from what it holds.

use std::time::Duration;

use crate::chain::{Link, NodeId, Request};
use crate::protocol::Replica;
use crate::topology::Probe;

/// The least time from one look at the links to the next, and from one report to the next.
const REPORT_PERIOD: Duration = Duration::from_secs(2);

impl Replica {
    pub(super) fn report_latencies(&mut self) {
        let (id, now) = (self.setup.signer.id(), self.now.moment);
        let rested = self.operations.reported_at.is_none_or(|at| now - at >= REPORT_PERIOD);
        if !rested || self.operations.has_report_of(&id) || self.is_catching_up() {
            return;
        }
        self.operations.reported_at = Some(now);
        let probes = self.membership.probes(&id);
        let mut news: Vec<_> = probes.iter().filter_map(|probe| self.news_of(probe)).collect();
        // A candidate's first report tells the ledger that it is ready to vote.
        let unready = !self.is_member()
            && probes.iter().all(|probe| probe.recorded_us.is_none())
            && 2 * news.len() < probes.len();
        if news.is_empty() || unready {
            return;
        }
        news.truncate(Request::MAX_MEASUREMENTS);
        let signed = Request::Latency(news).sign(
            &self.setup.genesis.chain_id,
            &*self.setup.signer,
            self.membership.height(),
        );
        // If it is refused, the next look finds the same news.
        let _ = self.take_request(&signed, None);
    }

    fn news_of(&self, probe: &Probe) -> Option<(NodeId, u32)> {
        let peer = self.peers.get(self.peers.link_of(&probe.peer)?)?;
        let rtt_us = peer.rtt_floor.to_replace(probe.recorded_us)?.min(Link::MAX_RTT_US);
        probe.is_news(rtt_us).then_some((probe.peer, rtt_us))
    }
}
