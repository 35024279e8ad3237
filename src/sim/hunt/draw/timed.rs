//! Drawing a timed schedule, in which the attackers only delay, and clients' waits are judged.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::{network, roles};
use crate::chain::{GENESIS_VERSION, Params, Profile};
use crate::sim::Crash;
use crate::sim::hunt::behaviour::Behaviour::{
    HeightLiar, LateRelay, Leecher, PermanentCrash, Renamer, SlowProposer,
};
use crate::sim::hunt::network::{BATCH_BYTES, Network};
use crate::sim::hunt::random::{chance, pick};
use crate::sim::hunt::schedule::Schedule;
use crate::sim::hunt::step::Step;

/// The time that the chain gets to route around its attackers.
const TIMED_FROM: Duration = Duration::from_secs(30);
const TIMED_UNTIL: Duration = Duration::from_secs(60);

/// The settings and the rules are a new chain's: the `paper` profile does not promise to route around anybody.
pub fn draw(rng: &mut Rng, seed: u64) -> Schedule {
    let attack: &[_] = pick(
        rng,
        &[
            &[SlowProposer][..],
            &[LateRelay],
            &[LateRelay],
            &[SlowProposer, LateRelay],
            &[PermanentCrash],
            &[],
        ],
    );
    let powers = match attack {
        [PermanentCrash] if chance(rng, 70) => {
            let count = pick(rng, &[4, 4, 7]);
            roles::draw_lopsided_powers(rng, count)
        }
        _ => roles::draw_powers(rng),
    };
    let mut hosts = roles::draw_validators(rng, &powers, |_| attack.to_vec());
    if attack.is_empty() {
        roles::add_non_validators(rng, &mut hosts, &[HeightLiar, Leecher, Renamer]);
    }
    let mut network = network::draw(rng, &powers, hosts, Params::new(Profile::Tuned, powers.len()));
    Arc::make_mut(&mut network.genesis).version = GENESIS_VERSION;
    of(rng, seed, network)
}

/// Times the writes to `network`. Validators that crash do so early, or never start.
pub fn of(rng: &mut Rng, seed: u64, network: Network) -> Schedule {
    let mut schedule = Schedule::new(seed, network, TIMED_UNTIL);
    schedule.timed_from = Some(TIMED_FROM);
    let crash_at = Duration::from_millis(pick(rng, &[0, 1]) * rng.u64(..5000));
    for host in 0..schedule.network.hosts.len() {
        schedule.add(Duration::ZERO, Step::Start { host });
        if schedule.network.hosts[host].behaviours.contains(&PermanentCrash) {
            schedule.add(crash_at, Step::Crash { host, crash: Crash::PowerCut });
        }
    }
    // Several chunks, so that a block takes several trees.
    schedule.add_steady_writes(rng, BATCH_BYTES as usize);
    schedule.steps.sort_by_key(|(at, _)| *at);
    schedule
}
