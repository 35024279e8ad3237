//! Drawing the hosts: their powers, and which of them are faulty in what ways.

use std::time::Duration;

use fastrand::Rng;

use crate::sim::hunt::behaviour::Behaviour;
use crate::sim::hunt::network::{FIRST_GUEST_KEYS, Network, Role};
use crate::sim::hunt::random::{chance, pick};
use crate::topology::{Plan, View};

pub fn draw_powers(rng: &mut Rng) -> Vec<u64> {
    let count = pick(rng, &[4, 4, 4, 4, 4, 4, 4, 4, 5, 5, 5, 6, 7, 7, 8, 10]);
    let heaviest = pick(rng, &[1, 1, 3, 10]);
    (0..count).map(|_| rng.u64(1..=heaviest)).collect()
}

/// One or two validators hold so much power that all the other seats may be faulty.
pub fn draw_lopsided_powers(rng: &mut Rng, count: usize) -> Vec<u64> {
    let mut powers = vec![1; count];
    powers[..pick(rng, &[1, 1, 2])].fill(pick(rng, &[20, 97]));
    rng.shuffle(&mut powers);
    powers
}

pub fn correct_validators(count: usize) -> Vec<Role> {
    (0..count as u64).map(|keys| Role { keys, behaviours: Vec::new() }).collect()
}

/// As many are faulty as fit under a third of the power, each with what `behaviours` draws.
pub fn draw_validators(
    rng: &mut Rng,
    powers: &[u64],
    behaviours: impl Fn(&mut Rng) -> Vec<Behaviour>,
) -> Vec<Role> {
    let mut roles = correct_validators(powers.len());
    let mut order: Vec<usize> = (0..powers.len()).collect();
    rng.shuffle(&mut order);
    let mut room = (powers.iter().sum::<u64>() - 1) / 3;
    for index in order {
        if let Some(left) = room.checked_sub(powers[index]) {
            (room, roles[index].behaviours) = (left, behaviours(rng));
        }
    }
    let twins = roles.iter().filter(|role| role.behaviours.contains(&Behaviour::Twins));
    roles.extend(twins.cloned().collect::<Vec<_>>());
    roles
}

/// One to three, in any order.
pub fn draw_behaviours(rng: &mut Rng) -> Vec<Behaviour> {
    let count = rng.usize(1..=3);
    let mut behaviours = rng.choose_multiple(Behaviour::OF_VALIDATORS.iter().copied(), count);
    rng.shuffle(&mut behaviours);
    behaviours
}

/// Adds a full node now and then, and up to three guests that all have `guest_behaviours`, if any.
pub fn add_non_validators(rng: &mut Rng, roles: &mut Vec<Role>, guest_behaviours: &[Behaviour]) {
    let guests = if guest_behaviours.is_empty() { 0 } else { rng.u64(1..=3) };
    if chance(rng, if guests > 0 { 70 } else { 20 }) {
        let keys = roles.iter().map(|role| role.keys + 1).max().unwrap_or(0);
        roles.push(Role { keys, behaviours: Vec::new() });
    }
    let guest =
        |number| Role { keys: FIRST_GUEST_KEYS + number, behaviours: guest_behaviours.to_vec() };
    roles.extend((0..guests).map(guest));
}

/// Makes two neighbours in the first ring faulty and has them collude, if the other validators stay
/// connected without them. All must be correct so far, and seven or more of equal power.
pub fn add_colluding_pair(rng: &mut Rng, network: &mut Network) {
    let genesis = &network.genesis;
    let plan = Plan::derive(View::from_genesis(genesis), &genesis.params.topology);
    let (ring, start) = (plan.ring(), rng.usize(..plan.ring().len()));
    for first in start..start + ring.len() {
        let pair = [first, first + 1].map(|position| ring[position % ring.len()].get());
        for host in pair {
            network.hosts[host].behaviours = vec![Behaviour::FalseJustifier, Behaviour::Splitter];
        }
        if network.correct_diameter(Duration::ZERO).is_some() {
            return;
        }
        pair.into_iter().for_each(|host| network.hosts[host].behaviours.clear());
    }
}
