//! The paper's tree, which weighs latency, fanout and the upcoming proposers.
//!
//! It grows from the proposer, an edge at a time. An edge (u, v) costs
//! time(u, v) = delay(v) + |m| · deg(u) / B(u, v), where delay(v) adds up the graph's weights, which
//! are round trips, from the proposer. Of the log N cheapest edges, those within 10% of the best
//! count as equal, and the one that leads to the earliest upcoming proposer wins.
//!
//! The paper can be read in other ways; docs/paper.md compares them.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::{Tree, transmission_us};
use crate::chain::{TopologyParams, ValidatorIndex};
use crate::topology::graph::Graph;

/// An edge out of the tree: the `position`th of `from`'s.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    time_us: u64,
    from: ValidatorIndex,
    position: usize,
    epoch: u32,
}

#[derive(Clone, Copy, Default)]
struct Node {
    delay_us: u64,
    fanout: u64,
    /// Candidates from an older epoch are void.
    epoch: u32,
}

struct Growth<'a> {
    graph: &'a Graph,
    params: &'a TopologyParams,
    tree: Tree,
    nodes: Vec<Node>,
    /// A node's edges are sorted by cost already, so the heap needs only the next one of each.
    heap: BinaryHeap<Reverse<Candidate>>,
}

pub(super) fn derive(
    graph: &Graph,
    ring: &[ValidatorIndex],
    position: usize,
    params: &TopologyParams,
) -> Tree {
    let root = ring[position];
    let mut turns_away = vec![usize::MAX; graph.slot_count()];
    for turn in 0..ring.len() {
        turns_away[ring[(position + turn) % ring.len()].get()] = turn;
    }
    let mut growth = Growth {
        graph,
        params,
        tree: Tree::new(root, graph.slot_count()),
        nodes: vec![Node::default(); graph.slot_count()],
        heap: BinaryHeap::new(),
    };
    growth.offer(root, 0);
    loop {
        let cheapest =
            growth.take_cheapest(graph.slot_count().next_power_of_two().ilog2().max(1) as usize);
        let Some(chosen) = cheapest
            .iter()
            .filter(|candidate| candidate.time_us * 10 <= cheapest[0].time_us * 11)
            .min_by_key(|candidate| {
                turns_away[graph.edges(candidate.from)[candidate.position].to.get()]
            })
        else {
            return growth.tree;
        };
        growth.attach(chosen);
        for candidate in &cheapest {
            growth.nodes[candidate.from.get()].epoch += 1;
            growth.offer(candidate.from, 0);
        }
    }
}

impl Growth<'_> {
    /// Offers the first edge of `from`, at or after `start`, that leaves the tree.
    fn offer(&mut self, from: ValidatorIndex, start: usize) {
        let edges = self.graph.edges(from);
        let Some(position) = (start..edges.len()).find(|&at| !self.tree.contains(edges[at].to))
        else {
            return;
        };
        let (node, edge) = (self.nodes[from.get()], edges[position]);
        let time_us = node.delay_us
            + u64::from(edge.weight_us())
            + (node.fanout + 1)
                * transmission_us(self.params.tree_payload_bytes, edge.rtt_us, self.params)
            + u64::from(self.graph.relay_surcharge_us(from));
        self.heap.push(Reverse(Candidate { time_us, from, position, epoch: node.epoch }));
    }

    fn take_cheapest(&mut self, count: usize) -> Vec<Candidate> {
        let mut cheapest = Vec::with_capacity(count);
        while cheapest.len() < count
            && let Some(Reverse(candidate)) = self.heap.pop()
        {
            if candidate.epoch == self.nodes[candidate.from.get()].epoch {
                self.offer(candidate.from, candidate.position + 1);
                if !self.tree.contains(self.graph.edges(candidate.from)[candidate.position].to) {
                    cheapest.push(candidate);
                }
            }
        }
        cheapest
    }

    fn attach(&mut self, candidate: &Candidate) {
        let edge = self.graph.edges(candidate.from)[candidate.position];
        self.tree.attach(edge.to, candidate.from);
        self.nodes[candidate.from.get()].fanout += 1;
        self.nodes[edge.to.get()].delay_us =
            self.nodes[candidate.from.get()].delay_us + u64::from(edge.rtt_us);
        self.offer(edge.to, 0);
    }
}
