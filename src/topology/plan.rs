//! A view, with the ring, the mesh and the trees that follow from it.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use super::graph::{Distances, Graph};
use super::{RelayLists, Tree, View, mesh, ring, seed_of, tree};
use crate::chain::{
    Bitmap, Hash, Height, Power, Round, TopologyParams, ValidatorIndex, Validators,
};

/// A little over the longest round trips between cloud regions.
const AROUND_THE_WORLD_US: u32 = 400_000;
/// A body takes the shortest paths if it has at most this size, or if all its copies together have the next.
const SMALL_BLOCK_BYTES: u32 = 128 << 10;
const SMALL_COPIES_BYTES: u32 = 1 << 20;
/// How many proposers' trees stand for all, at most.
const SAMPLED_PROPOSERS: usize = 64;

#[derive(Clone)]
pub struct Plan {
    view: View,
    view_hash: Hash,
    validators: Validators,
    graph: Graph,
    distances: Distances,
    diameter_us: u32,
    reach_us: u32,
    ring: Vec<ValidatorIndex>,
    ring_positions: Vec<Option<usize>>,
    mesh: Vec<Vec<ValidatorIndex>>,
    trees: Vec<Arc<[Tree]>>,
    params: TopologyParams,
    /// Each proposer's last answer from [`Self::trees_around`]. It saves time and changes no result.
    regrown: Arc<Mutex<BTreeMap<ValidatorIndex, Regrown>>>,
}

type Regrown = (RelayLists, Arc<[Tree]>);

impl std::fmt::Debug for Plan {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Plan(view {}, {:?})", self.view.id, self.view_hash)
    }
}

impl Plan {
    /// This takes a good part of a second for hundreds of validators, so it runs off the shards.
    /// `genesis` counts unless the view has settings of its own.
    pub fn derive(view: View, genesis: &TopologyParams) -> Self {
        let params = &view.params.map_or(*genesis, |params| params.topology);
        let (view_hash, graph) = (view.hash(), Graph::new(&view));
        let (seed, distances) = (seed_of(&view_hash.0), Distances::new(&graph));
        let active =
            view.iter().map(|(index, _)| index).filter(|index| view.is_active(*index)).collect();
        let ring = ring::derive(active, &distances, seed, params);
        let validators = view.validators();
        let mut plan = Self {
            reach_us: 0,
            view_hash,
            diameter_us: distances.diameter().min(credible_diameter_us(&validators, &distances)),
            validators,
            ring_positions: positions(&ring, graph.slot_count()),
            mesh: mesh::derive(&view, params.mesh_degree.into()),
            trees: tree::derive(&graph, &ring, seed, params),
            params: *params,
            regrown: Arc::default(),
            ring,
            distances,
            graph,
            view,
        };
        plan.reach_us = plan.mean_reach_us().clamp(plan.diameter_us / 2, plan.diameter_us);
        plan
    }

    fn mean_reach_us(&self) -> u32 {
        let proposers = self.ring.iter().step_by(self.ring.len() / SAMPLED_PROPOSERS + 1);
        let trees: Vec<&Tree> = proposers.filter_map(|it| self.trees[it.get()].last()).collect();
        let farthest = |tree| self.ring.iter().map(|node| self.delay_in(tree, *node)).max();
        let total: Duration = trees.iter().filter_map(|tree| farthest(tree)).sum();
        u32::try_from(total.as_micros() / trees.len().max(1) as u128).unwrap_or(u32::MAX)
    }

    /// Leaves `excluded` out of the proposer schedule, but in the trees, as the paper's crash
    /// experiments do. The ring is never emptied.
    pub fn without_proposers(mut self, excluded: &Bitmap) -> Self {
        if self.ring.iter().any(|proposer| !excluded.contains(*proposer)) {
            self.ring.retain(|proposer| !excluded.contains(*proposer));
        }
        self.ring_positions = positions(&self.ring, self.graph.slot_count());
        self
    }

    pub fn view(&self) -> &View {
        &self.view
    }

    pub fn view_hash(&self) -> Hash {
        self.view_hash
    }

    pub fn validators(&self) -> &Validators {
        &self.validators
    }

    pub fn ring(&self) -> &[ValidatorIndex] {
        &self.ring
    }

    /// The sum of the round trips between consecutive proposers.
    #[cfg(feature = "cli")]
    pub fn ring_length_us(&self) -> u64 {
        let next = self.ring.iter().cycle().skip(1);
        self.ring.iter().zip(next).map(|(a, b)| u64::from(self.distance_us(*a, *b))).sum()
    }

    /// Who proposes in `round` at `height`: 1 + `round` places along the ring from the parent's
    /// author. `None` only if the ring is empty.
    pub fn proposer(
        &self,
        parent_author: Option<ValidatorIndex>,
        height: Height,
        round: Round,
    ) -> Option<ValidatorIndex> {
        let position = self.first_position(parent_author, height)? + round.0 as usize;
        Some(self.ring[position % self.ring.len()])
    }

    /// How many turns pass at and after `height` before that of `who`.
    pub fn turns_before(
        &self,
        parent_author: Option<ValidatorIndex>,
        height: Height,
        who: ValidatorIndex,
    ) -> Option<u64> {
        let turns = self.ring_position(who)? + self.ring.len()
            - self.first_position(parent_author, height)?;
        Some((turns % self.ring.len()) as u64)
    }

    fn ring_position(&self, who: ValidatorIndex) -> Option<usize> {
        *self.ring_positions.get(who.get())?
    }

    /// The genesis has no author, and an author may have left the ring. Then the height decides.
    fn first_position(
        &self,
        parent_author: Option<ValidatorIndex>,
        height: Height,
    ) -> Option<usize> {
        let position = parent_author.and_then(|author| self.ring_position(author));
        let next = position.map_or(height.minus(1).0, |position| position as u64 + 1);
        next.checked_rem(self.ring.len() as u64).map(|position| position as usize)
    }

    /// Each neighbour with the round trip to it.
    pub fn neighbours(
        &self,
        of: ValidatorIndex,
    ) -> impl Iterator<Item = (ValidatorIndex, u32)> + '_ {
        self.graph.edges(of).iter().map(|edge| (edge.to, edge.rtt_us))
    }

    pub fn mesh(&self, of: ValidatorIndex) -> &[ValidatorIndex] {
        self.mesh.get(of.get()).map_or(&[], Vec::as_slice)
    }

    /// The round trip over the shortest path.
    pub fn distance_us(&self, a: ValidatorIndex, b: ValidatorIndex) -> u32 {
        self.distances.between(a, b)
    }

    /// How long a chunk travels from the root of `tree` to `node`.
    pub fn delay_in(&self, tree: &Tree, node: ValidatorIndex) -> Duration {
        let path = std::iter::successors(Some(node), |node| tree.parent(*node));
        let hops = path.filter_map(|node| Some(self.distance_us(node, tree.parent(node)?)));
        Duration::from_micros(hops.map(u64::from).sum::<u64>() / 2)
    }

    /// The longest round trip between two validators, as far as it is credible.
    pub fn diameter_us(&self) -> u32 {
        self.diameter_us
    }

    /// How long a chunk travels to the farthest node of a usual tree. Large trees take detours, of which
    /// at most half the diameter is believed.
    pub fn reach_us(&self) -> u32 {
        self.reach_us
    }

    /// One tree for each stripe. There are none under gossip, or for a validator outside the ring.
    #[cfg(feature = "cli")]
    pub fn trees(&self, proposer: ValidatorIndex) -> &[Tree] {
        self.trees.get(proposer.get()).map_or(&[], |trees| trees)
    }

    /// The largest body that takes the shortest paths.
    pub fn small_block_bytes(&self) -> u32 {
        let receivers = self.graph.slot_count().saturating_sub(1).max(1);
        SMALL_BLOCK_BYTES.max(SMALL_COPIES_BYTES / receivers as u32)
    }

    /// Like [`Self::trees_around`], but where they are striped, a small block gets the shortest paths.
    pub fn trees_by_size(
        &self,
        proposer: ValidatorIndex,
        lists: &RelayLists,
        body_bytes: u32,
    ) -> Arc<[Tree]> {
        let striped = self.trees.get(proposer.get()).is_some_and(|trees| trees.len() > 1);
        if striped && body_bytes <= self.small_block_bytes() {
            tree::derive_direct(&self.graph, proposer, lists)
        } else {
            self.trees_around(proposer, lists)
        }
    }

    /// The trees for a block whose header has `lists`. Where they are striped, those who do not relay
    /// become leaves. Every node reads the same header, so all agree, long before anyone
    /// is suspended. A header that lies only slows its own block.
    pub fn trees_around(&self, proposer: ValidatorIndex, lists: &RelayLists) -> Arc<[Tree]> {
        let usual = self.trees.get(proposer.get()).cloned().unwrap_or_default();

        let any_suspended = self.view.iter().any(|(index, _)| !self.view.is_active(index));
        let as_usual = !(lists.changes_relays(&self.graph) || lists.even && any_suspended);
        if usual.len() < 2 || as_usual {
            return usual;
        }
        let mut regrown = self.regrown.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, trees)) = regrown.get(&proposer).filter(|(known, _)| known == lists) {
            return Arc::clone(trees);
        }
        let trees = tree::derive_around(&self.graph, proposer, &usual, lists, &self.params);
        regrown.insert(proposer, (lists.clone(), Arc::clone(&trees)));
        trees
    }
}

/// Pacing and timeouts follow the diameter, and any validator can call its own links slow. So past
/// what the Earth explains, only twice the span of a quorum is believed.
fn credible_diameter_us(validators: &Validators, distances: &Distances) -> u32 {
    let quorum_is_within = |distance_us: &dyn Fn(ValidatorIndex) -> u32| {
        let mut all: Vec<_> =
            validators.iter().map(|(at, it)| (distance_us(at), it.power)).collect();
        all.sort_unstable();
        let mut sum = Power(0);
        let last = all.into_iter().find(|(_, power)| {
            sum += *power;
            validators.is_quorum(sum)
        });
        last.map_or(0, |(distance_us, _)| distance_us)
    };
    let span_us = quorum_is_within(&|a| quorum_is_within(&|b| distances.between(a, b)));
    span_us.saturating_mul(2).max(AROUND_THE_WORLD_US)
}

fn positions(ring: &[ValidatorIndex], slot_count: usize) -> Vec<Option<usize>> {
    let mut positions = vec![None; slot_count];
    for (position, member) in ring.iter().enumerate() {
        positions[member.get()] = Some(position);
    }
    positions
}
