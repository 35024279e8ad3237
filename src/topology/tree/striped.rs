//! Several trees for each proposer, each of which carries one stripe of a block's chunks.
//!
//! A single tree leaves the uplinks of its leaves idle. With S stripes, a node that has S children
//! over all the trees sends one copy of the block, as much as it receives. The trees grow together,
//! cheapest edge first, and an edge's cost is its delay plus two prices: one for a node that sends
//! over its share, and one for a link that is busy already. Both carry over from each proposer to
//! the next along the ring, so whoever did more than their share is spared soon after.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::{Tree, transmission_us};
use crate::chain::{Bitmap, TopologyParams, ValidatorIndex};
use crate::topology::graph::{Edge, Graph};

/// What a relay adds to a chunk's delay, in receiving it whole and queueing it.
const HOP_US: u64 = 5_000;

/// The price of each child that a node has already. It spreads duty among equally near nodes.
const CHILD_US: u64 = 1_000;

/// The price of each child beyond a node's share.
const OVERLOAD_US: u64 = 15_000;

/// Only this part of the path so far counts towards an edge's cost. All of it would give shortest
/// paths, which cross each ocean many times; none would give a spanning tree that is one long chain.
const PATH_PERCENT: u64 = 50;

pub(super) struct Striper<'a> {
    graph: &'a Graph,
    params: &'a TopologyParams,
    /// The nodes that are suspended or absent. They are probably dead, so they relay for nobody,
    /// and what is sent to them counts against nobody's share.
    idle: Vec<bool>,
    /// How many children each node has had beyond its share, in units of 1/`stripes` of a block.
    debt: Vec<i64>,
    /// The sending time that is queued on each of each node's edges.
    backlog_us: Vec<Vec<u64>>,
}

/// One proposer's trees, as they grow.
struct Growth {
    trees: Vec<Tree>,
    arrival_us: Vec<Vec<u64>>,
    children: Vec<i64>,
    /// One entry for each node in each tree. Costs only rise, so a stale entry is a lower bound.
    heap: BinaryHeap<Reverse<Offer>>,
    /// In each tree, how many of each node's first edges are known to lead nowhere new.
    spent_edges: Vec<Vec<usize>>,
}

/// A cost, a stripe and a node, in that order. One word, as the heap is most of a derivation's time.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Offer(u64);

impl Offer {
    const MAX_COST_US: u64 = u64::MAX >> 24;

    fn new(cost_us: u64, stripe: usize, from: ValidatorIndex) -> Self {
        Self(cost_us.min(Self::MAX_COST_US) << 24 | (stripe as u64) << 16 | u64::from(from.0))
    }

    fn stripe(self) -> usize {
        usize::from((self.0 >> 16) as u8)
    }

    fn from(self) -> ValidatorIndex {
        ValidatorIndex(self.0 as u16)
    }
}

impl<'a> Striper<'a> {
    pub fn new(graph: &'a Graph, params: &'a TopologyParams, absent: &Bitmap) -> Self {
        let slots = || (0..graph.slot_count() as u16).map(ValidatorIndex);
        Self {
            graph,
            params,
            idle: slots()
                .map(|slot| absent.contains(slot) || graph.relay_surcharge_us(slot) > 0)
                .collect(),
            debt: vec![0; graph.slot_count()],
            backlog_us: slots().map(|slot| vec![0; graph.edges(slot).len()]).collect(),
        }
    }

    /// The trees of the next proposer along the ring.
    pub fn derive(&mut self, root: ValidatorIndex) -> Vec<Tree> {
        let (graph, slots) = (self.graph, self.graph.slot_count());
        let edges = graph.edges(root);
        let mut heads: Vec<usize> = (0..edges.len())
            .filter(|&at| !edges[at].hidden && !self.idle[edges[at].to.get()])
            .collect();
        heads.sort_by_key(|&at| {
            u64::from(edges[at].rtt_us / 2)
                + self.overload_us(edges[at].to, 0, self.params.stripes.into())
        });
        heads.truncate(self.params.stripes.into());

        let stripes = heads.len().max(1);
        let mut growth = Growth {
            trees: vec![Tree::new(root, slots); stripes],
            arrival_us: vec![vec![0; slots]; stripes],
            children: vec![0; slots],
            heap: (0..stripes).map(|stripe| Reverse(Offer::new(0, stripe, root))).collect(),
            spent_edges: vec![vec![0; slots]; stripes],
        };
        for (stripe, position) in heads.into_iter().enumerate() {
            self.attach(&mut growth, stripe, root, position);
        }
        while let Some(&Reverse(bound)) = growth.heap.peek() {
            let (stripe, from) = (bound.stripe(), bound.from());
            let Some((cost_us, position)) = self.cheapest_edge(&mut growth, stripe, from) else {
                growth.heap.pop();
                continue;
            };
            let offer = Offer::new(cost_us, stripe, from);
            if offer <= bound {
                self.attach(&mut growth, stripe, from, position);
            } else if let Some(mut top) = growth.heap.peek_mut() {
                top.0 = offer;
            }
        }
        self.carry_over(&growth);
        for (stripe, tree) in growth.trees.iter_mut().enumerate() {
            while self.attach_the_rest(tree, stripe) {}
        }
        growth.trees
    }

    /// Hangs the idle nodes, and any that only they lead to, on a near neighbour: another for each
    /// stripe. Returns whether it attached any.
    fn attach_the_rest(&self, tree: &mut Tree, stripe: usize) -> bool {
        let size = tree.size;
        for node in (0..self.graph.slot_count() as u16).map(ValidatorIndex) {
            if tree.contains(node) {
                continue;
            }
            let unfit = |edge: &&Edge| {
                (self.graph.relay_surcharge_us(edge.to), edge.hidden, self.idle[edge.to.get()])
            };
            let edges = || self.graph.edges(node).iter().filter(|edge| tree.contains(edge.to));
            let least = edges().map(|edge| unfit(&edge)).min();
            if let Some(edge) =
                edges().filter(|edge| Some(unfit(edge)) == least).cycle().nth(stripe)
            {
                tree.attach(node, edge.to);
            }
        }
        tree.size > size
    }

    fn overload_us(&self, node: ValidatorIndex, children: i64, stripes: usize) -> u64 {
        OVERLOAD_US * (children + 1 + self.debt[node.get()] - stripes as i64).max(0).unsigned_abs()
    }

    fn cheapest_edge(
        &self,
        growth: &mut Growth,
        stripe: usize,
        from: ValidatorIndex,
    ) -> Option<(u64, usize)> {
        let (edges, tree) = (self.graph.edges(from), &growth.trees[stripe]);
        let is_spent = |edge: &Edge| tree.contains(edge.to) || self.idle[edge.to.get()];
        let spent = &mut growth.spent_edges[stripe][from.get()];
        *spent += edges[*spent..].iter().take_while(|edge| is_spent(edge)).count();
        let mut cheapest: Option<(u64, usize)> = None;
        for (position, edge) in edges.iter().enumerate().skip(*spent) {
            let delay_us = u64::from(edge.weight_us() / 2);
            if cheapest.is_some_and(|(cost_us, _)| cost_us <= delay_us) {
                break;
            }
            let cost_us = delay_us + self.backlog_us[from.get()][position];
            if !is_spent(edge) && cheapest.is_none_or(|(best_us, _)| cost_us < best_us) {
                cheapest = Some((cost_us, position));
            }
        }
        let children = growth.children[from.get()];
        let node_us = growth.arrival_us[stripe][from.get()] * PATH_PERCENT / 100
            + CHILD_US * children.unsigned_abs()
            + self.overload_us(from, children, growth.trees.len());
        cheapest.map(|(edge_us, position)| (node_us + edge_us, position))
    }

    fn attach(
        &mut self,
        growth: &mut Growth,
        stripe: usize,
        from: ValidatorIndex,
        position: usize,
    ) {
        let edge = self.graph.edges(from)[position];
        let stripe_bytes = self.params.tree_payload_bytes / growth.trees.len() as u32;
        growth.trees[stripe].attach(edge.to, from);
        growth.arrival_us[stripe][edge.to.get()] =
            growth.arrival_us[stripe][from.get()] + u64::from(edge.rtt_us / 2) + HOP_US;
        growth.children[from.get()] += 1;
        if let Some((cost_us, _)) = self.cheapest_edge(growth, stripe, edge.to) {
            growth.heap.push(Reverse(Offer::new(cost_us, stripe, edge.to)));
        }
        self.backlog_us[from.get()][position] +=
            transmission_us(stripe_bytes, edge.rtt_us, self.params);
    }

    /// Lets one block's time pass, at the rate of a full uplink.
    fn carry_over(&mut self, growth: &Growth) {
        let share = growth.trees.len() as i64;
        for (debt, children) in self.debt.iter_mut().zip(&growth.children) {
            *debt = (*debt + children - share).max(-share / 4);
        }
        let block_us = transmission_us(self.params.tree_payload_bytes, 0, self.params);
        for backlog_us in self.backlog_us.iter_mut().flatten() {
            *backlog_us = backlog_us.saturating_sub(block_us);
        }
    }
}
