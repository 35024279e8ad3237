//! Crashes and faults that pass, on default settings, and what they may cost clients.

use std::sync::Arc;
use std::time::Duration;

use super::fixture::{Log, SECOND, copies, network, start, wait};
use crate::chain::{Params, Power, Profile};
use crate::sim::hunt::network::Network;
use crate::sim::{Crash, HostId, World};

/// The longest that a write may wait for a proposer that is dead.
const LONGEST_WAIT: Duration = Duration::from_secs(3);

/// For one round in which every timer runs out, and a second that succeeds.
const RESUMPTION: Duration = Duration::from_secs(20);

fn four_validators(powers: [u64; 4], tune: fn(&mut Params)) -> Network {
    let mut network = network(4, Profile::Tuned, &[], tune);
    for (entry, power) in Arc::make_mut(&mut network.genesis).validators.iter_mut().zip(powers) {
        entry.power = Power(power);
    }
    network
}

/// Submits a transaction through host 0, and runs until it has committed there.
#[track_caller]
fn write_within(world: &mut World<Log>, limit: Duration, case: &str) {
    let (batch, began) = (world.new_batch(1, 100), world.now());
    world.submit(HostId(0), batch.clone()).unwrap();
    while copies(world, 0, batch.id()) == 0 {
        assert!(world.now() - began < limit, "{case}: the write at {began:?} waits over {limit:?}");
        wait(world, SECOND / 100);
    }
}

#[test]
fn no_write_waits_over_three_seconds_for_a_proposer_that_died_while_the_chain_was_idle() {
    let moments_ms = || (0..8).map(|step| 700 * step);
    for (victim, crash) in
        (1..4).flat_map(|victim| [(victim, Crash::Kill), (victim, Crash::PowerCut)])
    {
        for (idle_ms, unnoticed_ms) in moments_ms().flat_map(|ms| [(ms, 0), (ms, 1500)]) {
            let case = format!("{crash:?} of {victim}, idle for {idle_ms} + {unnoticed_ms} ms");
            let mut world = start(four_validators([1; 4], |_| {}));
            write_within(&mut world, LONGEST_WAIT, &case);
            wait(&mut world, Duration::from_millis(idle_ms));
            world.crash(HostId(victim), crash);
            wait(&mut world, Duration::from_millis(unnoticed_ms));
            (0..5).for_each(|_| write_within(&mut world, LONGEST_WAIT, &case));
        }
    }
}

#[test]
fn three_small_seats_of_four_that_are_down_hold_no_write_up_for_long() {
    for up_for in [Duration::ZERO, 10 * SECOND] {
        let mut world = start(four_validators([97, 1, 1, 1], |_| {}));
        wait(&mut world, up_for);
        (1..4).for_each(|host| world.crash(HostId(host), Crash::Kill));
        let case = format!("up for {up_for:?}");
        // The first may meet all three turns before anybody is known to be dead.
        write_within(&mut world, 3 * LONGEST_WAIT, &case);
        while world.now() < 60 * SECOND {
            write_within(&mut world, LONGEST_WAIT, &case);
            wait(&mut world, SECOND / 2);
        }
    }
}

#[test]
fn the_chain_resumes_without_one_validator_after_the_applications_have_rejected_proposals() {
    let mut world = start(four_validators([1; 4], Params::make_strict));
    write_within(&mut world, LONGEST_WAIT, "before");
    world.set_rejecting(true);
    wait(&mut world, SECOND);
    let height = world.chain(HostId(0)).len();
    wait(&mut world, 19 * SECOND);
    world.crash(HostId(3), Crash::Kill);
    wait(&mut world, 2 * SECOND);
    assert_eq!(world.chain(HostId(0)).len(), height);
    world.set_rejecting(false);
    (0..5).for_each(|_| write_within(&mut world, RESUMPTION, "after"));
}

#[test]
fn the_chain_goes_on_after_the_clocks_of_one_node_or_of_a_quorum_were_hours_off() {
    for (powers, stepped) in [([1; 4], 1), ([1; 4], 3), ([7, 1, 1, 1], 1)] {
        for hours in [-8, 8] {
            let case = format!("{stepped} of {powers:?} off by {hours} h");
            let mut world = start(four_validators(powers, |_| {}));
            for skew_ms in [0, hours * 3_600_000, 0] {
                wait(&mut world, 10 * SECOND);
                (0..stepped).for_each(|host| world.set_clock_skew_ms(HostId(host), skew_ms));
            }
            (0..5).for_each(|_| write_within(&mut world, RESUMPTION, &case));
        }
    }
}
