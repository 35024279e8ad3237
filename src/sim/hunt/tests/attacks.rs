//! One attack at a time, on default settings, judged by the hunt's checkers.

use std::time::Duration;

use fastrand::Rng;

use super::fixture::{SECOND, network};
use crate::chain::Profile;
use crate::sim::hunt::behaviour::Behaviour;
use crate::sim::hunt::draw::{roles, timed};
use crate::sim::hunt::network::{FIRST_GUEST_KEYS, Network};
use crate::sim::hunt::step::Step;
use crate::sim::hunt::{Schedule, run};

fn with_one_faulty_of_four(behaviour: Behaviour) -> Network {
    let mut network = network(4, Profile::Tuned, &[], |_| {});
    network.hosts[3].behaviours = vec![behaviour];
    network
}

/// Four validators, a full node, and three guests.
fn with_guests(behaviours: &[Behaviour]) -> Network {
    let guests = [0, 1, 2].map(|number| FIRST_GUEST_KEYS + number);
    let mut network = network(4, Profile::Tuned, &[&[4][..], &guests].concat(), |_| {});
    let hostile = network.hosts.iter_mut().filter(|role| role.is_hostile_guest());
    hostile.for_each(|role| role.behaviours = behaviours.to_vec());
    network
}

/// Runs 30 s of small writes, several times over, as the adversaries act at random.
fn assert_withstood(network: &Network) {
    for seed in 0..5 {
        let mut schedule = Schedule::new(seed, network.clone(), 30 * SECOND);
        (0..network.hosts.len())
            .for_each(|host| schedule.add(Duration::ZERO, Step::Start { host }));
        schedule.add_steady_writes(&mut Rng::with_seed(seed), 1000);
        assert_eq!(run(&schedule, None).violations, [], "seed {seed}");
    }
}

fn assert_routed_around(network: Network) {
    assert_eq!(run(&timed::of(&mut Rng::with_seed(0), 0, network), None).violations, []);
}

#[test]
fn a_guests_batch_that_just_fills_a_frame_gets_no_correct_node_banned() {
    assert_withstood(&with_guests(&[Behaviour::FrameFiller]));
}

#[test]
fn guests_that_claim_a_great_height_do_not_hold_back_a_full_nodes_transactions() {
    assert_withstood(&with_guests(&[Behaviour::HeightLiar, Behaviour::Renamer]));
}

#[test]
fn guests_that_ask_for_everything_do_not_slow_clients_down() {
    assert_routed_around(with_guests(&[Behaviour::Leecher, Behaviour::Renamer]));
}

#[test]
fn two_faulty_neighbours_in_a_ring_of_seven_cannot_stop_the_chain() {
    let mut network = network(7, Profile::Tuned, &[], |_| {});
    roles::add_colluding_pair(&mut Rng::with_seed(0), &mut network);
    assert_eq!(network.faulty_power(), 2);
    assert_withstood(&network);
}

#[test]
fn a_rival_block_for_its_successor_alone_costs_that_one_no_turn() {
    assert_withstood(&with_one_faulty_of_four(Behaviour::TargetedEquivocator));
}

#[test]
fn the_chain_routes_around_a_slow_proposer() {
    assert_routed_around(with_one_faulty_of_four(Behaviour::SlowProposer));
}

#[test]
fn the_chain_routes_around_a_late_relay() {
    assert_routed_around(with_one_faulty_of_four(Behaviour::LateRelay));
}
