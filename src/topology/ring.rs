//! The order in which validators propose.

use super::graph::Distances;
use super::scramble;
use crate::chain::{RingOrder, TopologyParams, ValidatorIndex};

/// Local search stops here even if it still finds gains, which bounds a derivation's time.
const MAX_REFINING_PASSES: usize = 16;

/// The longest stretch that local search moves elsewhere as a whole.
const MAX_MOVED_STRETCH: usize = 3;

/// Orders `members`. `seed` comes from the view, and stands for the paper's random start.
pub(super) fn derive(
    mut members: Vec<ValidatorIndex>,
    distances: &Distances,
    seed: u64,
    params: &TopologyParams,
) -> Vec<ValidatorIndex> {
    members.sort_by_key(|member| (scramble(seed, member.0.into()), *member));
    if params.ring == RingOrder::Greedy {
        walk_to_nearest(&mut members, distances);
        if params.refine_ring {
            refine(&mut members, distances);
        }
    }
    members
}

/// The paper's Algorithm 1, in place, from the first member.
fn walk_to_nearest(ring: &mut [ValidatorIndex], distances: &Distances) {
    for next in 1..ring.len() {
        let from = ring[next - 1];
        if let Some(nearest) =
            (next..ring.len()).min_by_key(|&at| (distances.between(from, ring[at]), ring[at]))
        {
            ring.swap(next, nearest);
        }
    }
}

/// The greedy walk ends with long jumps to what it skipped. 2-opt and Or-opt undo most of them.
fn refine(ring: &mut [ValidatorIndex], distances: &Distances) {
    let distance = |a, b| u64::from(distances.between(a, b));
    for _ in 0..MAX_REFINING_PASSES {
        if !(reverse_stretches(ring, distance) | move_stretches(ring, distance)) {
            break;
        }
    }
}

fn reverse_stretches(
    ring: &mut [ValidatorIndex],
    distance: impl Fn(ValidatorIndex, ValidatorIndex) -> u64,
) -> bool {
    let mut gained = false;
    for first in 1..ring.len() {
        for last in first + 1..ring.len() {
            let (before, after) = (ring[first - 1], ring[(last + 1) % ring.len()]);
            if distance(before, ring[last]) + distance(ring[first], after)
                < distance(before, ring[first]) + distance(ring[last], after)
            {
                ring[first..=last].reverse();
                gained = true;
            }
        }
    }
    gained
}

fn move_stretches(
    ring: &mut [ValidatorIndex],
    distance: impl Fn(ValidatorIndex, ValidatorIndex) -> u64,
) -> bool {
    let mut gained = false;
    let count = ring.len();
    for length in 1..=MAX_MOVED_STRETCH {
        for first in 1..(count + 1).saturating_sub(length) {
            let last = first + length - 1;
            let (before, head, tail, after) =
                (ring[first - 1], ring[first], ring[last], ring[(last + 1) % count]);
            let shortens = |&gap: &usize| {
                let (left, right) = (ring[gap], ring[(gap + 1) % count]);
                distance(before, after) + distance(left, head) + distance(tail, right)
                    < distance(before, head) + distance(tail, after) + distance(left, right)
            };
            match (0..first - 1).chain(last + 1..count).find(shortens) {
                Some(gap) if gap < first => ring[gap + 1..=last].rotate_right(length),
                Some(gap) => ring[first..=gap].rotate_left(length),
                None => continue,
            }
            gained = true;
        }
    }
    gained
}
