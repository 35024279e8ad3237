//! The tree of shortest paths, for a block so small that its delay is all distance.
//!
//! Striped trees take detours to spread a large block over every uplink. A small one has too few
//! chunks to spread, and a proposer can afford a copy for each neighbour.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::{RelayLists, Tree};
use crate::chain::ValidatorIndex;
use crate::topology::graph::{Graph, LAST_RESORT_US};

/// What a relay adds to the delay, in receiving a chunk whole and sending it on.
const HOP_US: u64 = 3_000;

pub(super) fn derive(graph: &Graph, root: ValidatorIndex, lists: &RelayLists) -> Tree {
    let mut tree = Tree::new(root, graph.slot_count());
    let mut best_us = vec![u64::MAX; graph.slot_count()];
    let mut frontier = BinaryHeap::from([Reverse((0, root, root))]);
    while let Some(Reverse((arrival_us, node, parent))) = frontier.pop() {
        if arrival_us > best_us[node.get()] {
            continue;
        }
        let mut departure_us = arrival_us;
        if node != root {
            tree.attach(node, parent);
            departure_us += if lists.relays(graph, node) { HOP_US } else { LAST_RESORT_US.into() };
        }
        for edge in graph.edges(node).iter().filter(|edge| !tree.contains(edge.to)) {
            let through_us = departure_us + u64::from(edge.weight_us() / 2);
            if through_us < best_us[edge.to.get()] {
                best_us[edge.to.get()] = through_us;
                frontier.push(Reverse((through_us, edge.to, node)));
            }
        }
    }
    tree
}
