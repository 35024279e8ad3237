//! The view's links as a weighted graph, and its shortest paths.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::View;
use crate::chain::ValidatorIndex;

/// Stands for the round trip of a link that nobody has measured.
pub(super) const UNMEASURED_RTT_US: u32 = 100_000;

/// The surcharge for a hidden link or a suspended relay. It exceeds any real path, so these are
/// used only where the graph would otherwise fall apart.
pub(super) const LAST_RESORT_US: u32 = 100_000_000;

#[derive(Clone, Copy, Debug)]
pub(super) struct Edge {
    pub to: ValidatorIndex,
    /// At least 1, so that each step of a shortest path makes progress.
    pub rtt_us: u32,
    pub hidden: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Graph {
    /// Each slot's edges: visible before hidden, then nearest first.
    edges: Vec<Vec<Edge>>,
    active: Vec<bool>,
}

impl Edge {
    pub fn weight_us(&self) -> u32 {
        self.rtt_us.saturating_add(if self.hidden { LAST_RESORT_US } else { 0 })
    }
}

impl Graph {
    pub fn new(view: &View) -> Self {
        let mut edges = vec![Vec::new(); view.members.len()];
        for link in view
            .links
            .iter()
            .filter(|link| link.between.iter().all(|end| view.member(*end).is_some()))
        {
            let [a, b] = link.between;
            let rtt_us = link.rtt_us.unwrap_or(UNMEASURED_RTT_US).max(1);
            edges[a.get()].push(Edge { to: b, rtt_us, hidden: link.hidden });
            edges[b.get()].push(Edge { to: a, rtt_us, hidden: link.hidden });
        }
        for edges in &mut edges {
            edges.sort_by_key(|edge| (edge.weight_us(), edge.to));
        }
        let active =
            (0..edges.len()).map(|slot| view.is_active(ValidatorIndex(slot as u16))).collect();
        Self { edges, active }
    }

    pub fn slot_count(&self) -> usize {
        self.edges.len()
    }

    pub fn edges(&self, from: ValidatorIndex) -> &[Edge] {
        self.edges.get(from.get()).map_or(&[], Vec::as_slice)
    }

    pub fn is_active(&self, index: ValidatorIndex) -> bool {
        self.active.get(index.get()) == Some(&true)
    }

    pub fn relay_surcharge_us(&self, relay: ValidatorIndex) -> u32 {
        if self.active[relay.get()] { 0 } else { LAST_RESORT_US }
    }

    /// Dijkstra's algorithm. A slot that cannot be reached gets `u32::MAX`.
    fn distances_from(&self, source: ValidatorIndex) -> Vec<u32> {
        let mut distances = vec![u32::MAX; self.slot_count()];
        distances[source.get()] = 0;
        let mut frontier = BinaryHeap::from([Reverse((0u32, source))]);
        while let Some(Reverse((distance, node))) = frontier.pop() {
            if distance > distances[node.get()] {
                continue;
            }
            let onward = if node == source {
                0
            } else {
                distance.saturating_add(self.relay_surcharge_us(node))
            };
            for edge in self.edges(node) {
                let through = onward.saturating_add(edge.weight_us());
                if through < distances[edge.to.get()] {
                    distances[edge.to.get()] = through;
                    frontier.push(Reverse((through, edge.to)));
                }
            }
        }
        distances
    }
}

/// The round trip over the shortest path between every two slots.
#[derive(Clone, Debug)]
pub(super) struct Distances(Vec<Vec<u32>>);

impl Distances {
    pub fn new(graph: &Graph) -> Self {
        Self(
            (0..graph.slot_count())
                .map(|slot| graph.distances_from(ValidatorIndex(slot as u16)))
                .collect(),
        )
    }

    pub fn between(&self, a: ValidatorIndex, b: ValidatorIndex) -> u32 {
        self.0.get(a.get()).and_then(|row| row.get(b.get())).copied().unwrap_or(u32::MAX)
    }

    /// The longest distance over visible links and active relays.
    pub fn diameter(&self) -> u32 {
        self.0
            .iter()
            .flatten()
            .copied()
            .filter(|distance| *distance < LAST_RESORT_US)
            .max()
            .unwrap_or(0)
    }
}
