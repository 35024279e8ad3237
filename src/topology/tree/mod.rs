//! Spanning trees, down which a proposer's blocks stream.

mod direct;
mod kary;
mod multi_factor;
mod striped;
mod suspended;

use std::sync::Arc;

use super::graph::Graph;
use crate::chain::{Bitmap, Dissemination, TopologyParams, ValidatorIndex};

const UNATTACHED: u16 = u16::MAX;

/// What a header says about who relays its block.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RelayLists {
    /// These do not, and neither do suspended validators.
    pub absent: Bitmap,
    /// These do the opposite of that rule.
    pub exceptions: Bitmap,
    /// Whether trees that are grown for these lists keep close to even shares. The first release's do not.
    pub even: bool,
}

impl RelayLists {
    /// Whether others relay than in the view's own trees.
    pub(super) fn changes_relays(&self, graph: &Graph) -> bool {
        !self.exceptions.is_empty() || self.absent.iter().any(|index| graph.is_active(index))
    }

    fn is_down(&self, graph: &Graph, node: ValidatorIndex) -> bool {
        self.absent.contains(node) || graph.relay_surcharge_us(node) > 0
    }

    fn relays(&self, graph: &Graph, node: ValidatorIndex) -> bool {
        self.is_down(graph, node) == self.exceptions.contains(node)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tree {
    parents: Vec<u16>,
    ranks: Vec<u16>,
    size: u16,
}

impl Tree {
    fn new(root: ValidatorIndex, slot_count: usize) -> Self {
        let mut tree = Self {
            parents: vec![UNATTACHED; slot_count],
            ranks: vec![UNATTACHED; slot_count],
            size: 1,
        };
        tree.ranks[root.get()] = 0;
        tree
    }

    fn attach(&mut self, child: ValidatorIndex, parent: ValidatorIndex) {
        self.parents[child.get()] = parent.0;
        self.ranks[child.get()] = self.size;
        self.size += 1;
    }

    fn contains(&self, node: ValidatorIndex) -> bool {
        self.ranks[node.get()] != UNATTACHED
    }

    /// `None` at the root, and for a slot that is not in the tree.
    pub fn parent(&self, node: ValidatorIndex) -> Option<ValidatorIndex> {
        self.parents
            .get(node.get())
            .copied()
            .filter(|parent| *parent != UNATTACHED)
            .map(ValidatorIndex)
    }

    pub fn children(&self, node: ValidatorIndex) -> impl Iterator<Item = ValidatorIndex> + '_ {
        (0..)
            .zip(&self.parents)
            .filter(move |(_, parent)| **parent == node.0)
            .map(|(child, _)| ValidatorIndex(child))
    }

    /// The order in which nodes joined the tree. A parent's rank is below its child's, so orphans
    /// that pull from a lower rank never wait for each other in a circle.
    pub fn rank(&self, node: ValidatorIndex) -> u16 {
        self.ranks.get(node.get()).copied().unwrap_or(UNATTACHED)
    }
}

/// The trees of each slot; none for a slot that is not in `ring`.
pub(super) fn derive(
    graph: &Graph,
    ring: &[ValidatorIndex],
    seed: u64,
    params: &TopologyParams,
) -> Vec<Arc<[Tree]>> {
    let mut trees = vec![Arc::default(); graph.slot_count()];
    let mut striper = striped::Striper::new(graph, params, &RelayLists::default());
    for (position, &proposer) in ring.iter().enumerate() {
        trees[proposer.get()] = match params.dissemination {
            Dissemination::Gossip => Vec::new(),
            Dissemination::Kary => {
                vec![kary::derive(graph, proposer, params.kary_fanout.into(), seed)]
            }
            Dissemination::Duet if params.stripes == 1 => {
                vec![multi_factor::derive(graph, ring, position, params)]
            }
            Dissemination::Duet => striper.derive(proposer),
        }
        .into();
    }
    trees
}

/// The striped trees of `proposer`, by `lists`. Those of the view are `usual`.
pub(super) fn derive_around(
    graph: &Graph,
    proposer: ValidatorIndex,
    usual: &[Tree],
    lists: &RelayLists,
    params: &TopologyParams,
) -> Arc<[Tree]> {
    let mut trees = if lists.changes_relays(graph) {
        striped::Striper::new(graph, params, lists).derive(proposer)
    } else {
        usual.to_vec()
    };
    if lists.even {
        suspended::share_out(graph, lists, &mut trees);
    }
    trees.into()
}

/// The one tree of a small block by `proposer`.
pub(super) fn derive_direct(
    graph: &Graph,
    proposer: ValidatorIndex,
    lists: &RelayLists,
) -> Arc<[Tree]> {
    Arc::new([direct::derive(graph, proposer, lists)])
}

/// The time to send `bytes` over a link, whose bandwidth is B = min(B_max, κ / RTT).
fn transmission_us(bytes: u32, rtt_us: u32, params: &TopologyParams) -> u64 {
    let bits = 8 * u64::from(bytes);
    let window_bound = bits * u64::from(rtt_us) / (1000 * u64::from(params.kappa));
    window_bound.max(bits / u64::from(params.max_link_mbit_s))
}
