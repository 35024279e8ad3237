//! What every ring, mesh and tree must satisfy, and what makes one better than another.

use std::collections::BTreeSet;

use super::*;
use crate::chain::{
    Dissemination, Height, Link, Params, Profile, RingOrder, Round, TopologyParams, ValidatorIndex,
};

fn view_of(blueprint: &Blueprint) -> View {
    View::from_genesis(&blueprint.mock_genesis())
}

fn plan_of(blueprint: &Blueprint) -> Plan {
    Plan::derive(view_of(blueprint), &blueprint.params().topology)
}

fn params(profile: Profile) -> TopologyParams {
    Params::new(profile, 100).topology
}

/// The striped trees, the paper's, and the K-ary baseline.
fn kinds() -> [TopologyParams; 3] {
    let paper = params(Profile::Paper);
    [params(Profile::Tuned), paper, TopologyParams { dissemination: Dissemination::Kary, ..paper }]
}

fn members(plan: &Plan) -> impl Iterator<Item = ValidatorIndex> {
    plan.view().iter().map(|(index, _)| index)
}

/// For a view whose active members are connected by visible links.
pub(super) fn assert_sound(plan: &Plan) {
    let view = plan.view();
    let mut ring = plan.ring().to_vec();
    ring.sort();
    assert_eq!(ring, members(plan).filter(|index| view.is_active(*index)).collect::<Vec<_>>());
    let both_ways = |link: &Link| [link.between, [link.between[1], link.between[0]]];
    let visible: BTreeSet<_> =
        view.links.iter().filter(|link| !link.hidden).flat_map(both_ways).collect();
    for root in (0..view.members.len() as u16).map(ValidatorIndex) {
        assert_eq!(plan.trees(root).is_empty(), !view.is_active(root));
        for tree in plan.trees(root) {
            for node in (0..view.members.len() as u16).map(ValidatorIndex) {
                assert_eq!(
                    tree.parent(node).is_some(),
                    node != root && view.member(node).is_some()
                );
                let Some(parent) = tree.parent(node) else { continue };
                assert!(visible.contains(&[parent, node]), "{parent}-{node} is no visible link");
                assert!(view.is_active(parent), "{parent} relays while suspended");
                assert!(tree.rank(parent) < tree.rank(node), "the tree may have a cycle");
            }
        }
    }
    assert_mesh_is_sound(plan);
}

fn assert_mesh_is_sound(plan: &Plan) {
    let (mut reached, mut frontier) = (BTreeSet::from([plan.ring()[0]]), vec![plan.ring()[0]]);
    while let Some(node) = frontier.pop() {
        for &peer in plan.mesh(node) {
            assert!(plan.mesh(peer).contains(&node));
            assert!(plan.neighbours(node).any(|(neighbour, _)| neighbour == peer));
            if reached.insert(peer) && plan.view().is_active(peer) {
                frontier.push(peer);
            }
        }
    }
    assert!(members(plan).eq(reached), "the mesh depends on a suspended relay");
}

#[test]
fn trees_span_the_members_over_visible_links() {
    for (validators, degree, visible_links) in
        [(1, 0, 0), (2, 1, 1), (4, 3, 3), (17, 2, 2), (30, 12, 3), (50, 20, 20)]
    {
        let (degree, visible_links) = (Some(degree), Some(visible_links));
        let view = view_of(&Blueprint { degree, visible_links, ..Blueprint::new(validators) });
        for params in kinds() {
            assert_sound(&Plan::derive(view.clone(), &params));
        }
    }
}

#[test]
fn suspended_validators_are_leaves_and_empty_slots_are_left_out() {
    let mut view = view_of(&Blueprint { degree: Some(10), ..Blueprint::new(30) });
    for slot in [0, 7, 29] {
        view.members[slot] = None;
        view.links.retain(|link| !link.between.contains(&ValidatorIndex(slot as u16)));
    }
    for slot in [1, 2, 11, 12, 20] {
        view.members[slot].as_mut().unwrap().standing = Standing::Suspended;
    }
    for params in kinds() {
        assert_sound(&Plan::derive(view.clone(), &params));
    }
}

#[test]
fn a_view_that_went_through_storage_gives_the_same_plan() {
    let view = view_of(&Blueprint::new(40));
    let stored: View = borsh::from_slice(&borsh::to_vec(&view).unwrap()).unwrap();
    for params in kinds() {
        let [one, other] = [&view, &stored].map(|view| Plan::derive(view.clone(), &params));
        assert_eq!(one.ring(), other.ring());
        assert!(
            members(&one)
                .all(|at| one.trees(at) == other.trees(at) && one.mesh(at) == other.mesh(at))
        );
    }
}

#[test]
fn only_a_third_of_the_power_can_make_the_network_seem_wider_than_the_world() {
    let diameter_ms = |liars: u16| {
        let mut view = view_of(&Blueprint::new(10));
        for link in &mut view.links {
            let lied_about = link.between.iter().any(|end| end.0 < liars);
            link.rtt_us = Some(if lied_about { 5_000_000 } else { 20_000 });
        }
        Plan::derive(view, &params(Profile::Tuned)).diameter_us() / 1000
    };
    assert_eq!([0, 1, 3, 4].map(diameter_ms), [20, 400, 400, 5000]);
}

#[test]
fn the_greedy_ring_beats_a_random_one_and_refining_never_loses() {
    for seed in 0..3 {
        let view = view_of(&Blueprint { seed, ..Blueprint::new(100) });
        let [random, greedy, refined] =
            [(RingOrder::Random, false), (RingOrder::Greedy, false), (RingOrder::Greedy, true)]
                .map(|(ring, refine_ring)| {
                    let dissemination = Dissemination::Gossip;
                    let params = TopologyParams {
                        ring,
                        refine_ring,
                        dissemination,
                        ..params(Profile::Paper)
                    };
                    Plan::derive(view.clone(), &params).ring_length_us()
                });
        assert!(refined <= greedy && 4 * greedy < random, "{refined}, {greedy}, {random}");
    }
}

#[test]
fn the_greedy_ring_always_goes_on_to_the_nearest_that_is_left() {
    let plan = plan_of(&Blueprint { profile: Profile::Paper, ..Blueprint::new(50) });
    for (at, from) in plan.ring().iter().enumerate() {
        let mut onward = plan.ring()[at + 1..].iter().map(|to| plan.distance_us(*from, *to));
        let next = onward.next();
        assert!(onward.all(|distance| Some(distance) >= next));
    }
}

#[test]
fn skipped_turns_carry_over_to_the_next_height() {
    let plan = plan_of(&Blueprint::new(5));
    let ring = plan.ring();
    assert_eq!(plan.proposer(None, Height(1), Round(0)), Some(ring[0]));
    assert_eq!(plan.proposer(Some(ring[3]), Height(9), Round(2)), Some(ring[1]));
    assert_eq!(plan.proposer(Some(ring[1]), Height(10), Round(0)), Some(ring[2]));
}

#[test]
fn within_ten_percent_the_tree_serves_the_next_proposer_first() {
    // From 0, node 1 is the nearest, but node 2 proposes next.
    let first_served = |rtt_to_next_us| {
        let mut view = view_of(&Blueprint::new(3));
        for link in &mut view.links {
            link.rtt_us = Some(if link.between.map(|end| end.0) == [0, 2] {
                rtt_to_next_us
            } else {
                100_000
            });
        }
        let ring = [0, 2, 1].map(ValidatorIndex);
        let trees = tree::derive(&graph::Graph::new(&view), &ring, 0, &params(Profile::Paper));
        ring.into_iter().find(|node| trees[0][0].rank(*node) == 1).unwrap().0
    };
    assert_eq!((first_served(109_000), first_served(111_000)), (2, 1));
}

#[test]
fn the_papers_tree_crosses_fewer_oceans_than_the_kary_one() {
    let view = view_of(&Blueprint::new(100));
    let [_, paper, kary] = kinds();
    let [paper, kary] = [paper, kary].map(|params| {
        let plan = Plan::derive(view.clone(), &params);
        let tree = &plan.trees(ValidatorIndex(0))[0];
        let is_far = |node| {
            plan.neighbours(node)
                .any(|(to, rtt_us)| Some(to) == tree.parent(node) && rtt_us > 60_000)
        };
        members(&plan).filter(|node| is_far(*node)).count()
    });
    assert!(2 * paper < kary, "{paper} against {kary}");
}

#[test]
fn over_a_lap_the_stripes_ask_about_one_copy_of_each_node() {
    let plan = plan_of(&Blueprint::new(50));
    for node in members(&plan) {
        let copies_for = |root| {
            let trees = plan.trees(root);
            trees.iter().map(|tree| tree.children(node).count()).sum::<usize>() as f64
                / trees.len() as f64
        };
        let copies = members(&plan).map(copies_for).sum::<f64>() / 50.0;
        assert!(copies < 1.2, "validator {node} sends {copies} copies");
    }
}

#[test]
fn absent_validators_become_leaves_and_the_others_share_their_duty() {
    let plan = plan_of(&Blueprint::new(50));
    let absent: crate::chain::Bitmap = (1..50).step_by(4).map(ValidatorIndex).collect();
    let trees = plan.trees_around(
        ValidatorIndex(0),
        &RelayLists { absent: absent.clone(), ..Default::default() },
    );
    for node in members(&plan).skip(1) {
        assert!(
            trees
                .iter()
                .all(|tree| tree.parent(node).is_some_and(|parent| !absent.contains(parent)))
        );
        let live = trees
            .iter()
            .flat_map(|tree| tree.children(node))
            .filter(|child| !absent.contains(*child));
        assert!(live.count() <= trees.len() * 3 / 2, "validator {node} is overloaded");
    }
}

#[test]
fn even_trees_leave_the_busiest_relay_less_to_send() {
    let plan = plan_of(&Blueprint::new(50));
    let absent: crate::chain::Bitmap = (1..50).step_by(3).map(ValidatorIndex).collect();
    let most_children = |even| {
        let lists = RelayLists { absent: absent.clone(), even, ..Default::default() };
        let trees = plan.trees_around(ValidatorIndex(0), &lists);
        let children = |node| trees.iter().flat_map(move |tree| tree.children(node));
        members(&plan).map(|node| children(node).filter(|it| !absent.contains(*it)).count()).max()
    };
    assert!(most_children(true) < most_children(false));
}

#[test]
fn even_trees_share_out_the_suspended_who_may_still_take_every_block() {
    let blueprint = Blueprint::new(100);
    let mut view = view_of(&blueprint);
    let every_third = view.members.iter_mut().skip(1).step_by(3).flatten();
    every_third.for_each(|member| member.standing = Standing::Suspended);
    let plan = Plan::derive(view, &blueprint.params().topology);
    let most_children = |even| {
        let trees =
            plan.trees_around(ValidatorIndex(0), &RelayLists { even, ..Default::default() });
        for (tree, node) in
            trees.iter().flat_map(|tree| members(&plan).skip(1).map(move |it| (tree, it)))
        {
            let parent = tree.parent(node).unwrap();
            assert!(plan.view().is_active(parent) && tree.rank(parent) < tree.rank(node));
            assert!(plan.neighbours(node).any(|(neighbour, _)| neighbour == parent));
        }
        let children = |node| trees.iter().flat_map(|tree| tree.children(node)).count();
        members(&plan).map(children).max().unwrap()
    };
    // An even share is 16 × 99 / 67, or about 24.
    let (even, uneven) = (most_children(true), most_children(false));
    assert!(even <= 27 && uneven > 27, "{even} {uneven}");
}

#[test]
fn large_trees_reach_further_than_the_direct_way_and_within_a_round_trip() {
    let plan = plan_of(&Blueprint::new(100));
    let share = f64::from(plan.reach_us()) / f64::from(plan.diameter_us());
    assert!((0.6..0.9).contains(&share), "{share}");
}

#[test]
fn the_mesh_has_about_its_degree() {
    let plan = plan_of(&Blueprint { dissemination: Dissemination::Gossip, ..Blueprint::new(100) });
    assert!(members(&plan).all(|node| (3..=8).contains(&plan.mesh(node).len())));
}

#[test]
fn an_exception_makes_a_leaf_of_a_present_validator_and_a_relay_of_an_absent_one() {
    let plan = plan_of(&Blueprint::new(50));
    let every_fourth: crate::chain::Bitmap = (1..50).step_by(4).map(ValidatorIndex).collect();
    let children = |absent| {
        let lists = RelayLists { absent, exceptions: every_fourth.clone(), even: true };
        let trees = plan.trees_around(ValidatorIndex(0), &lists);
        assert!(
            members(&plan).skip(1).all(|it| trees.iter().all(|tree| tree.parent(it).is_some()))
        );
        every_fourth
            .iter()
            .flat_map(|it| trees.iter().flat_map(move |tree| tree.children(it)))
            .count()
    };
    assert_eq!(children(Default::default()), 0);
    assert!(children(every_fourth.clone()) > 13 * 8);
}

#[test]
fn among_few_validators_a_larger_block_counts_as_small() {
    let trees = |validators| {
        let plan = plan_of(&Blueprint::new(validators));
        plan.trees_by_size(ValidatorIndex(0), &Default::default(), 300_000).len()
    };
    assert_eq!([4, 10].map(trees), [1, 9]);
}

#[test]
fn a_small_block_takes_one_tree_that_is_quicker_than_the_stripes_and_avoids_the_absent() {
    let (plan, root) = (plan_of(&Blueprint::new(50)), ValidatorIndex(0));
    let delay =
        |tree| members(&plan).map(|it| plan.delay_in(tree, it)).sum::<std::time::Duration>();
    let [small, large] =
        [1000, 1_000_000].map(|it| plan.trees_by_size(root, &Default::default(), it));
    assert_eq!((small.len(), &*large), (1, plan.trees(root)));
    assert!(large.iter().all(|stripe| delay(&small[0]) < delay(stripe)));

    let absent: crate::chain::Bitmap = small[0].children(root).step_by(2).collect();
    assert!(absent.iter().any(|it| small[0].children(it).next().is_some()));
    let lists = RelayLists { absent: absent.clone(), ..Default::default() };
    let around = plan.trees_by_size(root, &lists, 1000);
    for node in members(&plan).skip(1) {
        assert!(around[0].parent(node).is_some_and(|parent| !absent.contains(parent)));
    }
}
