//! Recording round trips.
//!
//! A link counts as long as the longer of its two ends' claims, and an end that has claimed nothing
//! counts as claiming the view's figure. So one end can lengthen its own link, but never shorten it.

use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

use super::backoff::Backoff;
use super::{Membership, record};
use crate::chain::{Link, NodeId, ValidatorIndex};
use crate::topology::graph::UNMEASURED_RTT_US;

/// Claims wait this long for a view of their own, so that the far ends' claims share it.
const GATHERING_MS: u64 = 3_000;

/// A change matters if it is over this much, and over a fifth of the shorter figure.
const MATERIAL_US: u32 = 5_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(super) struct LatencyPace {
    /// The time of the oldest claim that has not been compared with the view.
    claimed_at_ms: Option<u64>,
    views: Backoff,
}

/// A link that a node should measure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Probe {
    pub peer: NodeId,
    /// The node's last reported round trip, or else the view's.
    pub recorded_us: Option<u32>,
}

impl Probe {
    pub fn is_news(&self, rtt_us: u32) -> bool {
        differs(self.recorded_us, rtt_us)
    }
}

fn differs(recorded_us: Option<u32>, rtt_us: u32) -> bool {
    recorded_us.is_none_or(|recorded_us| {
        recorded_us.abs_diff(rtt_us) > MATERIAL_US.max(recorded_us.min(rtt_us) / 5)
    })
}

impl Membership {
    /// A validator's visible links, or the links that a candidate is to get.
    pub fn probes(&self, id: &NodeId) -> Vec<Probe> {
        let view = self.latest_view();
        let probe =
            |peer, recorded_us| Some(Probe { peer: view.member(peer)?.entry.id, recorded_us });
        if let Some(candidate) = self.pending.candidates.get(id) {
            let neighbours = self.neighbours_of(candidate).into_iter();
            return neighbours
                .filter_map(|peer| probe(peer, candidate.claims.get(&peer).copied()))
                .collect();
        }
        let Some(me) = view.index_of(id).filter(|_| self.params().membership.measure_latency)
        else {
            return Vec::new();
        };
        let own = view
            .links
            .iter()
            .filter(|link| !link.hidden)
            .filter_map(|link| Some((link.far_end(me)?, link.rtt_us)));
        own.filter_map(|(peer, rtt_us)| probe(peer, self.claim(me, peer).or(rtt_us))).collect()
    }

    fn claim(&self, by: ValidatorIndex, about: ValidatorIndex) -> Option<u32> {
        self.records.get(&by)?.claims.get(&about).copied()
    }

    pub(super) fn enter_claims(&mut self, signer: &NodeId, measured: &[(NodeId, u32)]) {
        let (view, probes) = (self.latest_view(), self.probes(signer));
        let asked =
            measured.iter().filter(|(peer, _)| probes.iter().any(|probe| probe.peer == *peer));
        let claims: Vec<_> =
            asked.filter_map(|(peer, rtt_us)| Some((view.index_of(peer)?, *rtt_us))).collect();
        if let Some(index) = view.index_of(signer) {
            Arc::make_mut(&mut record::edit(&mut self.records, index).claims).extend(claims);
            self.latency.claimed_at_ms.get_or_insert(self.time_ms);
        } else if let Some(candidate) = Arc::make_mut(&mut self.pending).candidates.get_mut(signer)
        {
            candidate.claims.extend(claims);
        }
    }

    /// `None` while nothing more is known than that the link is unmeasured.
    fn agreed_rtt_us(&self, link: &Link) -> Option<u32> {
        let [a, b] = link.between;
        match (self.claim(a, b), self.claim(b, a)) {
            (Some(one), Some(other)) => Some(one.max(other)),
            (one, other) => {
                one.or(other).filter(|claim| *claim > link.rtt_us.unwrap_or(UNMEASURED_RTT_US))
            }
        }
    }

    /// Claims go into any view that is being made anyway. Views made for claims alone back off.
    pub(super) fn review_latencies(&mut self, view_changes_anyway: bool) {
        let gathered = self
            .latency
            .claimed_at_ms
            .is_some_and(|at_ms| self.time_ms.saturating_sub(at_ms) >= GATHERING_MS);
        if !self.params().membership.measure_latency
            || !(view_changes_anyway || gathered && self.latency.views.is_over(self.time_ms))
        {
            return;
        }
        self.latency.claimed_at_ms = None;
        let news = |(at, link): (usize, &Link)| {
            Some((at, self.agreed_rtt_us(link).filter(|rtt_us| differs(link.rtt_us, *rtt_us))?))
        };
        let changes: Vec<_> =
            self.latest_view().links.iter().enumerate().filter_map(news).collect();
        if !changes.is_empty() && !view_changes_anyway {
            self.latency.views.start(self.time_ms);
        }
        for (at, rtt_us) in changes {
            self.draft().links[at].rtt_us = Some(rtt_us);
        }
    }
}
