//! The hunt finds nothing in the real protocol, and finds the bugs that are planted in it.

mod attacks;
mod fixture;
mod passing_faults;
mod scenarios;
mod state_sync;

use super::behaviour::Behaviour;
use super::{Schedule, run};
use crate::planted::{self, Bug};

fn assert_clean(seeds: std::ops::Range<u64>) {
    let mut contested = 0;
    for seed in seeds.clone() {
        // So that a panic in the protocol names its seed as well.
        println!("duet hunt --replay {seed}");
        let outcome = run(&Schedule::draw(seed), None);
        assert_eq!(outcome.violations, []);
        contested += outcome.contested_blocks;
    }
    assert!(contested > seeds.count() as u64, "the faults hardly make a round fail");
}

#[test]
fn the_first_schedules_are_clean() {
    assert_clean(0..150);
}

#[test]
fn the_next_schedules_are_clean() {
    assert_clean(150..300);
}

#[test]
fn schedules_that_have_found_a_bug_are_clean() {
    // New rules after a block from the future, commits in a burst, slow repairs, new keys all round,
    // batches that keep missing a turn, and a parent that is kept from the next proposer.
    let earlier = [1525, 2498, 3144, 3318, 4390, 16897, 29450, 42172];
    // A proposer that sees its parent commit late, a sync no faster than the chain, a dead mesh, a
    // newcomer's first turn, an advertisement that comes long before its header, nodes a round
    // ahead that are the only way between those behind, and a full node that misses every new key.
    let later = [7509, 11274, 13993, 31759, 37263, 39696, 81209];
    // A certificate on a long chain of links, pulls from dripping relays, snapshots that are soon
    // replaced, relays that are late when no block is of a first round, a header that only one
    // neighbour has, a forgery in the name of a validator that every quorum needs, and a header
    // that comes long before its parent's.
    let latest = [40447, 42540, 56276, 75936, 19908, 7281, 44364];
    for seed in earlier.into_iter().chain(later).chain(latest) {
        assert_eq!(run(&Schedule::draw(seed), None).violations, [], "seed {seed}");
    }
}

#[test]
fn a_seed_replays_exactly() {
    let outcome = |seed| run(&Schedule::draw(seed), None);
    for seed in 0..5 {
        assert_eq!(outcome(seed), outcome(seed));
        assert_ne!(outcome(seed).digest, outcome(seed + 1).digest);
    }
}

/// Runs the schedules that suit `bug` until each of `checkers` has caught it.
fn assert_caught(bug: Bug, checkers: &[&str], suits: fn(&Schedule) -> bool) {
    let mut blind = checkers.to_vec();
    for schedule in (0..).map(Schedule::draw).filter(suits).take(1000) {
        for violation in planted::with(Some(bug), || run(&schedule, None)).violations {
            println!("seed {}: {violation}", schedule.seed);
            blind.retain(|checker| *checker != violation.checker);
        }
        if blind.is_empty() {
            return;
        }
    }
    panic!("{blind:?} did not catch {bug:?}");
}

fn is_small_with_short_timers(schedule: &Schedule) -> bool {
    schedule.network.genesis.validators.len() == 4 && !schedule.network.generous_timers
}

#[test]
fn a_dropped_lock_is_caught() {
    assert_caught(Bug::DroppedLock, &["locks", "agreement"], |schedule| {
        let mut roles = schedule.network.hosts.iter();
        is_small_with_short_timers(schedule)
            && roles.any(|role| role.behaviours == [Behaviour::LockBreaker])
    });
}

#[test]
fn a_quorum_one_too_small_is_caught() {
    assert_caught(
        Bug::SmallQuorum,
        &["validity", "locks", "agreement"],
        is_small_with_short_timers,
    );
}

#[test]
fn a_vote_sent_before_it_is_durable_is_caught() {
    assert_caught(Bug::HastyVote, &["durability", "signatures"], is_small_with_short_timers);
}

#[test]
fn each_property_of_views_catches_the_bug_that_breaks_it() {
    let reconfigures = |schedule: &Schedule| !schedule.network.reconfigurations.is_empty();
    let removes = |schedule: &Schedule| {
        let rules = schedule.network.genesis.params.membership;
        rules.suspend && rules.remove_after_s > 0
    };
    for (bug, checker, fits) in [
        (Bug::UnnumberedView, "view monotonicity", reconfigures as fn(&Schedule) -> bool),
        (Bug::LocalDice, "view agreement", reconfigures),
        (Bug::NoSuspension, "view completeness", removes),
    ] {
        let mut schedules = (0..).map(Schedule::draw).filter(fits).take(5);
        let caught = schedules.any(|schedule| {
            let outcome = planted::with(Some(bug), || run(&schedule, None));
            outcome.violations.iter().any(|violation| violation.checker == checker)
        });
        assert!(caught, "{bug:?} went unnoticed");
    }
}

fn has(schedule: &Schedule, behaviour: Behaviour) -> bool {
    schedule.network.hosts.iter().any(|role| role.behaviours.contains(&behaviour))
}

#[test]
fn a_batch_too_large_to_pass_on_is_caught() {
    assert_caught(Bug::OversizedBatches, &["blame"], |it| has(it, Behaviour::FrameFiller));
}

#[test]
fn an_endless_wait_for_a_body_is_caught() {
    assert_caught(Bug::EndlessWaitForBody, &["progress"], |it| {
        has(it, Behaviour::Splitter) && has(it, Behaviour::FalseJustifier)
    });
}

#[test]
fn patience_with_a_slow_proposer_is_caught() {
    assert_caught(Bug::PatientWithSlowProposers, &["latency"], |it| {
        it.timed_from.is_some() && has(it, Behaviour::SlowProposer)
    });
}

#[test]
fn forgetting_late_relays_is_caught() {
    assert_caught(Bug::ForgottenLateRelays, &["latency"], |it| {
        it.timed_from.is_some() && has(it, Behaviour::LateRelay)
    });
}

#[test]
fn believing_a_guests_height_is_caught() {
    assert_caught(Bug::BelievedGuests, &["transactions"], |it| {
        has(it, Behaviour::HeightLiar) && has(it, Behaviour::Renamer)
    });
}
