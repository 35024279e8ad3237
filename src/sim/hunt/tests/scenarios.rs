//! Single situations that take a whole network.

use std::sync::Arc;
use std::time::Duration;

use super::fixture::{Log, SECOND, copies, network, start, wait};
use crate::chain::{MockKeys, Operation, Profile, Signer};
use crate::protocol::{Halt, Notice};
use crate::sim::hunt::step::Step;
use crate::sim::hunt::{Schedule, run};
use crate::sim::{Crash, HostId, World};

#[test]
fn an_idle_chain_commits_once_a_heartbeat_and_a_lone_transaction_does_not_wait_for_it() {
    for profile in [Profile::Tuned, Profile::Paper] {
        let mut world =
            start(network(7, profile, &[7], |params| params.consensus.heartbeat_ms = 10_000));
        wait(&mut world, 35 * SECOND);
        assert_eq!(world.chain(HostId(0)).len(), 3);
        for host in 0..8 {
            let batch = world.new_batch(1, 100);
            world.submit(HostId(host), batch.clone()).unwrap();
            wait(&mut world, SECOND);
            assert_eq!(copies(&world, host, batch.id()), 1, "{profile:?}, through host {host}");
            wait(&mut world, SECOND);
        }
    }
}

/// The executor skips any copy within its window. What the protocol owes is to lose nothing, and to
/// stop once a copy has committed.
#[test]
fn a_batch_resubmitted_everywhere_across_failed_rounds_commits_and_leaves_every_mempool() {
    let mut world =
        start(network(4, Profile::Tuned, &[], |params| params.consensus.delta_ms = 100));
    let batch = world.new_batch(1, 100);
    let set_delays = |world: &mut World<Log>, delay| {
        (0..16).for_each(|pair| world.set_extra_delay(HostId(pair / 4), HostId(pair % 4), delay));
    };
    wait(&mut world, SECOND);
    set_delays(&mut world, 9 * SECOND);
    while !world
        .hooks
        .notices
        .iter()
        .any(|(_, notice)| matches!(notice, Notice::RoundFailed { .. }))
    {
        assert!(world.now() < 60 * SECOND && world.chain(HostId(0)).is_empty());
        (0..4).for_each(|host| world.submit(HostId(host), batch.clone()).unwrap());
        wait(&mut world, SECOND);
    }
    set_delays(&mut world, Duration::ZERO);
    wait(&mut world, 60 * SECOND);
    for host in 0..4 {
        assert!((1..=4).contains(&copies(&world, host, batch.id())));
        assert_eq!(world.snapshot(HostId(host)).unwrap().mempool_txs, 0);
    }
}

#[test]
fn evidence_that_every_node_has_seen_commits_once() {
    let mut world = start(network(4, Profile::Tuned, &[0], |_| {}));
    // The twins have blocks of their own to propose.
    for _ in 0..100 {
        for twin in [0, 4] {
            let batch = world.new_batch(1, 100);
            world.submit(HostId(twin), batch).unwrap();
        }
        wait(&mut world, SECOND / 5);
    }
    let offender = MockKeys(0).id();
    let accuses = |notice: &Notice| matches!(notice, Notice::Equivocation { offender: id, .. } if *id == offender);
    for host in (1..4).map(HostId) {
        assert!(world.hooks.notices.iter().any(|(by, notice)| *by == host && accuses(notice)));
        let operations = world.chain(host).iter().flat_map(|block| &block.header.operations);
        assert_eq!(
            operations.filter(|operation| matches!(operation, Operation::Evidence(_))).count(),
            1
        );
        assert!(world.membership(host).has_convicted(&offender));
    }
}

#[test]
fn a_node_whose_application_diverges_halts_and_the_rest_go_on() {
    let mut world = start(network(4, Profile::Tuned, &[], |_| {}));
    wait(&mut world, 5 * SECOND);
    let diverged = world.snapshot(HostId(2)).unwrap().executed.next();
    world.diverge(HostId(2));
    wait(&mut world, 120 * SECOND);
    let [(HostId(2), Halt::AppHash { height, ours, theirs })] = &world.hooks.halts[..] else {
        panic!("{:?}", world.hooks.halts);
    };
    let refused = &world.chain(HostId(0))[world.chain(HostId(2)).len()..];
    assert!(*height == diverged && ours != theirs && refused.len() > 10);
    assert!(refused.iter().any(|block| block.header.app_hash == *theirs));
}

#[test]
fn a_proposer_that_dies_under_load_holds_the_chain_up_for_under_two_seconds() {
    let mut world = start(network(4, Profile::Tuned, &[], |_| {}));
    let (mut height, mut grew_at) = (0, world.now());
    for step in 0..400 {
        if step == 60 {
            world.crash(HostId(3), Crash::PowerCut);
        }
        let batch = world.new_batch(100, 100_000);
        world.submit(HostId(step % 3), batch).unwrap();
        wait(&mut world, SECOND / 20);
        if world.chain(HostId(0)).len() > height {
            (height, grew_at) = (world.chain(HostId(0)).len(), world.now());
        }
        assert!(world.now() - grew_at < 2 * SECOND, "at {:?}", world.now());
    }
}

#[test]
fn slow_commits_on_short_links_make_larger_blocks_and_not_a_longer_pipeline() {
    let mut network = network(4, Profile::Tuned, &[], |it| it.consensus.min_block_gap_ms = 2);
    Arc::make_mut(&mut network.genesis).links.iter_mut().for_each(|link| link.rtt_us = Some(100));
    let mut world = start(network);
    for step in 0..1000 {
        let batch = world.new_batch(1, 1000);
        world.submit(HostId(step % 4), batch).unwrap();
        wait(&mut world, SECOND / 1000);
    }
    let depths = world.hooks.notices.iter().filter_map(|(_, notice)| match notice {
        Notice::Proposed { depth, .. } => Some(*depth),
        _ => None,
    });
    assert_eq!(depths.max(), Some(1));
    assert!(world.chain(HostId(0)).len() > 10);
}

#[test]
fn a_node_that_was_down_says_that_it_is_catching_up_until_it_has_under_load() {
    let mut world = start(network(4, Profile::Tuned, &[], |_| {}));
    let work = |world: &mut World<Log>| {
        let batch = world.new_batch(100, 100_000);
        world.submit(HostId(0), batch).unwrap();
        wait(world, SECOND / 20);
    };
    world.crash(HostId(3), Crash::PowerCut);
    while world.chain(HostId(0)).len() <= 100 {
        assert!(world.now() < 20 * SECOND);
        work(&mut world);
    }
    let missed = world.chain(HostId(0)).len();
    let deadline = world.now() + 20 * SECOND;
    world.start(HostId(3)).unwrap();
    while world.snapshot(HostId(3)).unwrap().catching_up {
        assert!(world.now() < deadline);
        work(&mut world);
    }
    assert!(world.snapshot(HostId(3)).unwrap().committed.0 >= missed as u64);
}

#[test]
fn the_chain_resumes_after_half_or_all_lose_power_at_any_step() {
    let network = network(4, Profile::Tuned, &[], |params| params.consensus.heartbeat_ms = 500);
    // From before a block is proposed until after it has committed.
    for (seed, cut_us) in (0..).zip((0..90_000).step_by(1500)) {
        let (busy, heals_at) = (SECOND / 4, SECOND);
        let mut steps: Vec<_> = (0..4).map(|host| (Duration::ZERO, Step::Start { host })).collect();
        steps.extend((0..4).map(|host| (busy, Step::Submit { hosts: vec![host], bytes: 100_000 })));
        let cut = |host| {
            (busy + Duration::from_micros(cut_us), Step::Crash { host, crash: Crash::PowerCut })
        };
        steps.extend((0..2 + 2 * (seed as usize % 2)).map(cut));
        let outcome =
            run(&Schedule { steps, ..Schedule::new(seed, network.clone(), heals_at) }, None);
        assert_eq!(outcome.violations, [], "after {cut_us} µs");
    }
}

/// A run ends only once every change that it asks for is in force on every correct host.
#[test]
fn drawn_schedules_change_settings_and_keys() {
    use crate::sim::hunt::reconfiguration::Change;

    let has_both = |schedule: &Schedule| {
        let changes = || schedule.network.reconfigurations.iter().map(|it| it.change);
        changes().any(|it| it == Change::Rekey)
            && changes().any(|it| matches!(it, Change::Settings(_)))
    };
    let schedule = (0..500).map(Schedule::draw).find(has_both).unwrap();
    assert_eq!(run(&schedule, None).violations, []);
}
