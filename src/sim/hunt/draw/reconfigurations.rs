//! Drawing the changes of view that a run asks for.

use std::sync::Arc;

use fastrand::Rng;

use crate::sim::hunt::behaviour::Behaviour;
use crate::sim::hunt::network::Network;
use crate::sim::hunt::random::{chance, pick};
use crate::sim::hunt::reconfiguration::{Change, Reconfiguration};

/// Far longer than the fault phase, so that only a validator that crashed for good is removed.
const REMOVE_AFTER_S: u32 = 45;

/// In whatever order the changes are made, the faulty keep under a third of the power, and the
/// correct stay connected.
pub fn draw(rng: &mut Rng, network: &mut Network) -> Vec<Reconfiguration> {
    let crashed =
        network.hosts.iter().any(|role| role.behaviours.contains(&Behaviour::PermanentCrash));
    // Timers that are too short can cost a correct validator all its turns.
    if crashed && network.generous_timers && chance(rng, 40) {
        Arc::make_mut(&mut network.genesis).params.membership.remove_after_s = REMOVE_AFTER_S;
    }
    if chance(rng, 60) {
        return Vec::new();
    }
    let (founders, hosts) = (&network.genesis.validators, &network.hosts);
    let mut spare = network.total_power() - 3 * network.faulty_power() - 1;
    let fully_linked = 2 * network.genesis.links.len() == founders.len() * (founders.len() - 1);
    let mut reconfigurations = Vec::new();
    for (host, role) in hosts.iter().enumerate() {
        let change = match founders.get(role.keys as usize).map(|entry| entry.power.0) {
            None if role.is_hostile_guest() => continue,
            None => Change::Power(rng.u64(1..=4)),
            Some(_) if host >= founders.len() || chance(rng, 50) => continue,
            Some(_) if !role.is_correct() => Change::Power(0),
            Some(power) if power <= spare && fully_linked && chance(rng, 50) => {
                spare -= power;
                pick(rng, &[Change::Leave, Change::Power(0), Change::Power(1)])
            }
            Some(power) => {
                let raised = Change::Power(power + rng.u64(1..=4));
                pick(rng, &[raised, raised, Change::Move, Change::Expose])
            }
        };
        let change = match change {
            Change::Power(power) if rng.bool() => Change::PowerByApplication(power),
            change => change,
        };
        reconfigurations.push(Reconfiguration { keys: role.keys, change });
    }
    reconfigurations
}
