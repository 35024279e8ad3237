//! Changes to Λ that keep it a well-connected random graph of about the same degree.

use std::collections::{BTreeMap, BTreeSet};

use super::record::Records;
use crate::chain::{Link, ValidatorIndex};
use crate::topology::{View, scramble};

struct Node {
    active: bool,
    visible_limit: usize,
    /// Each neighbour, with whether the link to it is hidden.
    links: BTreeMap<ValidatorIndex, bool>,
}

pub(super) struct Wiring {
    /// By slot. An empty slot has a node too, until its links are gone.
    nodes: Vec<Node>,
    /// The members, in an order that none of them chose.
    shuffled: Vec<ValidatorIndex>,
    rtts_us: BTreeMap<[ValidatorIndex; 2], u32>,
    degree: usize,
}

impl Node {
    fn visible(&self) -> impl Iterator<Item = ValidatorIndex> + '_ {
        self.links.iter().filter(|(_, hidden)| !**hidden).map(|(to, _)| *to)
    }

    fn would_expose_more(&self) -> bool {
        self.visible_limit == usize::MAX || self.visible().count() < self.visible_limit
    }
}

impl Wiring {
    pub fn new(view: &View, records: &Records, degree: usize, seed: u64) -> Self {
        let node = |index| Node {
            active: view.is_active(index),
            visible_limit: records
                .get(&index)
                .and_then(|record| record.visible_links)
                .map_or(usize::MAX, usize::from),
            links: BTreeMap::new(),
        };
        let nodes = (0..view.members.len() as u16).map(ValidatorIndex).map(node).collect();
        let mut shuffled: Vec<_> = view.iter().map(|(index, _)| index).collect();
        shuffled.sort_by_key(|index| (scramble(seed, index.0.into()), *index));
        let mut wiring = Self { nodes, shuffled, rtts_us: BTreeMap::new(), degree };
        for &Link { between: [a, b], rtt_us, hidden } in &view.links {
            wiring.set(a, b, hidden);
            wiring.rtts_us.extend(rtt_us.map(|rtt_us| ([a.min(b), a.max(b)], rtt_us)));
        }
        wiring
    }

    pub fn into_links(self) -> Vec<Link> {
        let mut links = Vec::new();
        for (a, node) in (0..).map(ValidatorIndex).zip(&self.nodes) {
            links.extend(node.links.range(a..).map(|(&b, &hidden)| Link {
                between: [a, b],
                rtt_us: self.rtts_us.get(&[a, b]).copied(),
                hidden,
            }));
        }
        links
    }

    fn node(&self, index: ValidatorIndex) -> &Node {
        &self.nodes[index.get()]
    }

    fn set(&mut self, a: ValidatorIndex, b: ValidatorIndex, hidden: bool) {
        self.nodes[a.get()].links.insert(b, hidden);
        self.nodes[b.get()].links.insert(a, hidden);
    }

    fn link(&mut self, a: ValidatorIndex, b: ValidatorIndex) {
        self.set(a, b, !(self.node(a).would_expose_more() && self.node(b).would_expose_more()));
    }

    fn unlink(&mut self, a: ValidatorIndex, b: ValidatorIndex) {
        self.nodes[a.get()].links.remove(&b);
        self.nodes[b.get()].links.remove(&a);
    }

    fn are_linked(&self, a: ValidatorIndex, b: ValidatorIndex) -> bool {
        self.node(a).links.contains_key(&b)
    }

    /// Where two of the newcomer's neighbours would have a link too many, the path through the
    /// newcomer replaces the link between them. So early members do not collect links for ever.
    pub fn splice_in(&mut self, newcomer: ValidatorIndex, neighbours: &[ValidatorIndex]) {
        let mut crowded = neighbours.to_vec();
        crowded.retain(|index| self.node(*index).links.len() >= self.degree);
        while let Some(a) = crowded.pop() {
            if let Some(at) = crowded.iter().position(|b| self.are_linked(a, *b)) {
                self.unlink(a, crowded.swap_remove(at));
            }
        }
        for &neighbour in neighbours {
            self.link(newcomer, neighbour);
        }
    }

    /// Each neighbour of the leaver gets a new link, if possible to another that lacks one.
    pub fn splice_out(&mut self, leaver: ValidatorIndex) {
        let mut orphans = self.shuffled.clone();
        orphans.retain(|index| self.are_linked(leaver, *index));
        for &neighbour in &orphans {
            self.unlink(leaver, neighbour);
        }
        while let Some(a) = orphans.pop() {
            let others = orphans.iter().chain(&self.shuffled).copied();
            let free = others.filter(|b| *b != a && !self.are_linked(a, *b));
            // A node that has fallen well short may take a partner that has enough.
            let shortfall = self.degree.saturating_sub(self.node(a).links.len());
            let has_enough = |b: &ValidatorIndex| self.node(*b).links.len() >= self.degree;
            let partner =
                free.min_by_key(has_enough).filter(|b| shortfall > usize::from(has_enough(b)));
            if let Some(b) = partner {
                orphans.retain(|other| *other != b);
                self.link(a, b);
            }
        }
    }

    /// Hides or shows links of `index` until it is at its limit, as far as their far ends allow.
    pub fn expose(&mut self, index: ValidatorIndex) {
        let mut neighbours = self.shuffled.clone();
        neighbours.retain(|other| self.are_linked(index, *other));
        // First hide the links whose far ends have the most visible ones.
        neighbours
            .sort_by_cached_key(|other| std::cmp::Reverse(self.node(*other).visible().count()));
        for other in neighbours {
            let node = self.node(index);
            if node.visible().count() > node.visible_limit {
                self.set(index, other, true);
            } else if node.links[&other] {
                self.link(index, other);
            }
        }
    }

    /// Ensures that visible links lead to every member through active ones alone. This overrides
    /// a limit on visible links only where no validator with room can close the gap.
    pub fn connect(&mut self) {
        let Some(start) = self.shuffled.iter().copied().find(|index| self.node(*index).active)
        else {
            return;
        };
        loop {
            let reached = self.reach(start);
            let cheapest = |inside: bool, near: Option<ValidatorIndex>| {
                let side =
                    self.shuffled.iter().copied().filter(|index| reached.contains(index) == inside);
                side.filter(|index| !inside || self.node(*index).active).min_by_key(|index| {
                    let (node, linked) =
                        (self.node(*index), near.is_some_and(|near| self.are_linked(near, *index)));
                    (!node.active, !node.would_expose_more(), !linked, node.links.len())
                })
            };
            let Some(outside) = cheapest(false, None) else { return };
            self.set(outside, cheapest(true, Some(outside)).unwrap_or(start), false);
        }
    }

    fn reach(&self, start: ValidatorIndex) -> BTreeSet<ValidatorIndex> {
        let (mut reached, mut frontier) = (BTreeSet::from([start]), vec![start]);
        while let Some(node) = frontier.pop().map(|index| self.node(index)) {
            frontier.extend(node.visible().filter(|next| node.active && reached.insert(*next)));
        }
        reached
    }
}
