//! The mesh: the few links over which a node gossips eagerly.
//!
//! As in GossipSub it is a random subgraph, blind to latency. Unlike there, it is derived from the
//! view, so it is symmetric and connected without any negotiation.

use super::{View, scramble, seed_of};
use crate::chain::ValidatorIndex;

/// Each slot's mesh peers.
pub(super) fn derive(view: &View, degree: usize) -> Vec<Vec<ValidatorIndex>> {
    // The order depends on identities alone, so a change of view leaves most of the mesh in place.
    let mut candidates: Vec<_> = view
        .links
        .iter()
        .filter_map(|link| {
            let [a, b] = link.between;
            let [x, y] =
                [view.member(a)?, view.member(b)?].map(|member| seed_of(&member.entry.id.0));
            let suspended = !(view.is_active(a) && view.is_active(b));
            Some((suspended, scramble(x.min(y), x.max(y)), a, b))
        })
        .collect();
    candidates.sort_unstable();

    let mut mesh = vec![Vec::new(); view.members.len()];
    let mut component: Vec<usize> = (0..mesh.len()).collect();
    // First the links with room at both ends, then those that a node with too few needs, or
    // that connect the mesh.
    for filling_gaps in [false, true] {
        for &(suspended, _, a, b) in &candidates {
            let (of_a, of_b) = (mesh[a.get()].len(), mesh[b.get()].len());
            let (root_a, root_b) = (root(&mut component, a.get()), root(&mut component, b.get()));
            let wanted = if filling_gaps {
                root_a != root_b || of_a.min(of_b) < degree.div_ceil(2)
            } else {
                !suspended && of_a.max(of_b) < degree
            };
            if wanted && !mesh[a.get()].contains(&b) {
                mesh[a.get()].push(b);
                mesh[b.get()].push(a);
                component[root_a] = root_b;
            }
        }
    }
    mesh
}

fn root(component: &mut [usize], mut node: usize) -> usize {
    while component[node] != node {
        component[node] = component[component[node]];
        node = component[node];
    }
    node
}
