//! The paper's baseline: a balanced tree that ignores latency.

use super::Tree;
use crate::chain::ValidatorIndex;
use crate::topology::graph::Graph;
use crate::topology::scramble;

/// Level by level, each parent takes up to `fanout` of its unplaced neighbours at random.
pub(super) fn derive(graph: &Graph, root: ValidatorIndex, fanout: usize, seed: u64) -> Tree {
    let seed = scramble(seed, root.0.into());
    let mut tree = Tree::new(root, graph.slot_count());
    let mut order = vec![root];
    // In a sparse graph a node can find all its neighbours full. Later sweeps allow each parent one
    // more child, and the last ones allow hidden links and suspended relays.
    let (mut room, mut last_resort) = (fanout, false);
    loop {
        let (placed, mut at) = (order.len(), 0);
        while let Some(&parent) = order.get(at) {
            at += 1;
            let mut unplaced: Vec<_> = graph
                .edges(parent)
                .iter()
                .filter(|edge| {
                    last_resort || !(edge.hidden || graph.relay_surcharge_us(parent) > 0)
                })
                .map(|edge| edge.to)
                .filter(|node| !tree.contains(*node))
                .collect();
            unplaced
                .sort_by_key(|node| scramble(seed, u64::from(parent.0) << 16 | u64::from(node.0)));
            for child in unplaced.into_iter().take(room) {
                tree.attach(child, parent);
                order.push(child);
            }
        }
        match (order.len() == placed, last_resort) {
            (true, true) => return tree,
            (stuck, _) => (room, last_resort) = (1, stuck),
        }
    }
}
