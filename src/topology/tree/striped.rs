//! Several trees for each proposer, each of which carries one stripe of a block's chunks.
//!
//! A single tree leaves the uplinks of its leaves idle. With S stripes, a node that has S children
//! over all the trees sends one copy of the block, as much as it receives. The trees grow together,
//! cheapest edge first, and an edge's cost is its delay plus two prices: one for a node that sends
//! over its share, and one for a link that is busy already. Both carry over from each proposer to
//! the next along the ring, so whoever did more than their share is spared soon after.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::{RelayLists, Tree, transmission_us};
use crate::chain::{TopologyParams, ValidatorIndex};
use crate::topology::graph::{Edge, Graph};

/// What a relay adds to a chunk's delay, in receiving it whole and queueing it.
const HOP_US: u64 = 5_000;

/// The price of each child that a node has already. It spreads duty among equally near nodes.
const CHILD_US: u64 = 1_000;

/// The price of each child beyond a node's share.
const OVERLOAD_US: u64 = 15_000;

/// The same in trees that are grown for one header's lists, since no later tree makes up for them.
const SOLE_OVERLOAD_US: u64 = 60_000;

/// Only this part of the path so far counts towards an edge's cost. All of it would give shortest
/// paths, which cross each ocean many times; none would give a spanning tree that is one long chain.
const PATH_PERCENT: u64 = 50;

pub(super) struct Striper<'a> {
    graph: &'a Graph,
    params: &'a TopologyParams,
    /// The nodes that are suspended or absent. They are probably dead, so they relay for nobody,
    /// and what is sent to them counts against nobody's share.
    idle: Vec<bool>,
    /// The nodes that are sent to like any other, and have no children.
    leaves: Vec<bool>,
    /// A fraction.
    receivers_per_relay: (usize, usize),
    overload_us: u64,
    /// How many children each node has had beyond its share, in units of 1/`stripes` of a block.
    debt: Vec<i64>,
    /// Each node's edges, at their delay plus the sending time that is queued on them.
    prices: Vec<Vec<Price>>,
}

/// One proposer's trees, as they grow.
struct Growth {
    trees: Vec<Tree>,
    arrival_us: Vec<Vec<u64>>,
    children: Vec<i64>,
    /// One entry for each node in each tree. Costs only rise, so a stale entry is a lower bound.
    heap: BinaryHeap<Reverse<Offer>>,
    /// For each tree, all ones at the nodes that are in it or idle, and zero at the others.
    closed: Vec<Vec<u64>>,
}

/// An edge's cost, its position and its far end, in that order. One word, so that finding the
/// cheapest open edge takes no branch.
#[derive(Clone, Copy)]
struct Price(u64);

impl Price {
    fn new(cost_us: u64, position: usize, edge: &Edge) -> Self {
        Self(
            cost_us.min(u64::from(u32::MAX - 1)) << 32
                | (position as u64) << 16
                | u64::from(edge.to.0),
        )
    }

    fn cost_us(self) -> u64 {
        self.0 >> 32
    }

    fn position(self) -> usize {
        usize::from((self.0 >> 16) as u16)
    }

    fn to(self) -> usize {
        usize::from(self.0 as u16)
    }
}

fn delay_us(edge: &Edge) -> u64 {
    u64::from(edge.weight_us() / 2)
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
    pub fn new(graph: &'a Graph, params: &'a TopologyParams, lists: &RelayLists) -> Self {
        let slots = || (0..graph.slot_count() as u16).map(ValidatorIndex);
        let unused = |(position, edge)| Price::new(delay_us(edge), position, edge);
        let down = |slot| lists.is_down(graph, slot);
        let idle: Vec<_> = slots().map(|it| down(it) && !lists.exceptions.contains(it)).collect();
        let leaves: Vec<_> = slots().map(|it| !down(it) && lists.exceptions.contains(it)).collect();
        let receivers = idle.iter().filter(|idle| !**idle).count();
        let relays = receivers - leaves.iter().filter(|leaf| **leaf).count();
        Self {
            graph,
            params,
            idle,
            leaves,
            receivers_per_relay: (receivers, relays.max(1)),
            overload_us: if lists.even { SOLE_OVERLOAD_US } else { OVERLOAD_US },
            debt: vec![0; graph.slot_count()],
            prices: slots()
                .map(|slot| graph.edges(slot).iter().enumerate().map(unused).collect())
                .collect(),
        }
    }

    /// The trees of the next proposer along the ring.
    pub fn derive(&mut self, root: ValidatorIndex) -> Vec<Tree> {
        let (graph, slots) = (self.graph, self.graph.slot_count());
        let edges = graph.edges(root);
        let mut heads: Vec<usize> =
            (0..edges.len()).filter(|&at| !edges[at].hidden && self.relays(edges[at].to)).collect();
        heads.sort_by_key(|&at| {
            u64::from(edges[at].rtt_us / 2)
                + self.overload_us(edges[at].to, 0, self.params.stripes.into())
        });
        heads.truncate(self.params.stripes.into());

        let stripes = heads.len().max(1);
        let closed =
            |(slot, idle): (usize, &bool)| if *idle || slot == root.get() { u64::MAX } else { 0 };
        let mut growth = Growth {
            trees: vec![Tree::new(root, slots); stripes],
            arrival_us: vec![vec![0; slots]; stripes],
            children: vec![0; slots],
            heap: (0..stripes).map(|stripe| Reverse(Offer::new(0, stripe, root))).collect(),
            closed: vec![self.idle.iter().enumerate().map(closed).collect(); stripes],
        };
        for (stripe, position) in heads.into_iter().enumerate() {
            self.attach(&mut growth, stripe, root, position);
        }
        while let Some(&Reverse(bound)) = growth.heap.peek() {
            let (stripe, from) = (bound.stripe(), bound.from());
            let Some((cost_us, position)) = self.cheapest_edge(&growth, stripe, from) else {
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
                (self.graph.relay_surcharge_us(edge.to), edge.hidden, !self.relays(edge.to))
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

    fn relays(&self, node: ValidatorIndex) -> bool {
        !self.idle[node.get()] && !self.leaves[node.get()]
    }

    fn overload_us(&self, node: ValidatorIndex, children: i64, stripes: usize) -> u64 {
        let (receivers, relays) = self.receivers_per_relay;
        let share = (stripes * receivers / relays) as i64;
        self.overload_us * (children + 1 + self.debt[node.get()] - share).max(0).unsigned_abs()
    }

    fn cheapest_edge(
        &self,
        growth: &Growth,
        stripe: usize,
        from: ValidatorIndex,
    ) -> Option<(u64, usize)> {
        let (prices, closed) = (self.prices[from.get()].iter(), &growth.closed[stripe]);
        let least = prices.fold(u64::MAX, |least, price| least.min(price.0 | closed[price.to()]));
        let cheapest = (least < u64::MAX).then_some(Price(least))?;
        let children = growth.children[from.get()];
        let node_us = growth.arrival_us[stripe][from.get()] * PATH_PERCENT / 100
            + CHILD_US * children.unsigned_abs()
            + self.overload_us(from, children, growth.trees.len());
        Some((node_us + cheapest.cost_us(), cheapest.position()))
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
        growth.closed[stripe][edge.to.get()] = u64::MAX;
        growth.arrival_us[stripe][edge.to.get()] =
            growth.arrival_us[stripe][from.get()] + u64::from(edge.rtt_us / 2) + HOP_US;
        growth.children[from.get()] += 1;
        if self.relays(edge.to)
            && let Some((cost_us, _)) = self.cheapest_edge(growth, stripe, edge.to)
        {
            growth.heap.push(Reverse(Offer::new(cost_us, stripe, edge.to)));
        }
        let price = &mut self.prices[from.get()][position];
        let queued_us = transmission_us(stripe_bytes, edge.rtt_us, self.params);
        *price = Price::new(price.cost_us() + queued_us, position, &edge);
    }

    /// Lets one block's time pass, at the rate of a full uplink.
    fn carry_over(&mut self, growth: &Growth) {
        let share = growth.trees.len() as i64;
        for (debt, children) in self.debt.iter_mut().zip(&growth.children) {
            *debt = (*debt + children - share).max(-share / 4);
        }
        let block_us = transmission_us(self.params.tree_payload_bytes, 0, self.params);
        for (slot, prices) in (0..).map(ValidatorIndex).zip(&mut self.prices) {
            for (price, edge) in prices.iter_mut().zip(self.graph.edges(slot)) {
                let cost_us = price.cost_us().saturating_sub(block_us).max(delay_us(edge));
                *price = Price::new(cost_us, price.position(), edge);
            }
        }
    }
}
