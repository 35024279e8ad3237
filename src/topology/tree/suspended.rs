//! Sharing out the validators that are suspended or absent among the relays.
//!
//! The trees are grown as if those were dead. One that is only slow still takes every block, and
//! the relay with the most such neighbours would then set the chain's pace.

use super::{RelayLists, Tree};
use crate::chain::ValidatorIndex;
use crate::topology::graph::{Edge, Graph};

/// How much farther a parent may be, for each child that it has fewer.
const CHILD_US: u64 = 60_000;

/// Moves each such validator that has no children to the relay nearby that has the fewest.
pub(super) fn share_out(graph: &Graph, lists: &RelayLists, trees: &mut [Tree]) {
    let slots = || (0..graph.slot_count() as u16).map(ValidatorIndex);
    let mut children = vec![0u64; graph.slot_count()];
    let mut movable = Vec::new();
    for (stripe, tree) in trees.iter().enumerate() {
        let mut is_parent = vec![false; graph.slot_count()];
        slots().filter_map(|node| tree.parent(node)).for_each(|it| is_parent[it.get()] = true);
        for (node, parent) in slots().filter_map(|node| Some((node, tree.parent(node)?))) {
            if lists.is_down(graph, node) && !lists.relays(graph, node) && !is_parent[node.get()] {
                movable.push((stripe, node, parent));
            } else {
                children[parent.get()] += 1;
            }
        }
    }
    for (stripe, node, parent) in movable {
        let tree = &mut trees[stripe];
        // The root is spared, since every stripe waits for its uplink.
        let is_fit = |edge: &&Edge| {
            !edge.hidden
                && lists.relays(graph, edge.to)
                && (1..tree.rank(node)).contains(&tree.rank(edge.to))
        };
        let cost =
            |edge: &&Edge| u64::from(edge.weight_us() / 2) + CHILD_US * children[edge.to.get()];
        let best = graph.edges(node).iter().filter(is_fit).min_by_key(cost);
        let parent = best.map_or(parent, |edge| edge.to);
        tree.parents[node.get()] = parent.0;
        children[parent.get()] += 1;
    }
}
