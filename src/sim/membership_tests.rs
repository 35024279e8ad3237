//! Whole networks that measure their links and suspend dead validators, in virtual time.

use std::sync::Arc;
use std::time::Duration;

use super::{Crash, HostId, HostSpec, Model, World, WorldSpec};
use crate::chain::{Genesis, Round, ValidatorIndex};
use crate::protocol::Limits;
use crate::topology::{Blueprint, Plan, View};

const STEP: Duration = Duration::from_millis(100);

/// The hosts are as far apart as the blueprint says, whatever `genesis` does.
fn start(blueprint: &Blueprint, genesis: Genesis) -> World<()> {
    let regions = blueprint.regions();
    let row = |a: &usize| regions.iter().map(|b| blueprint.rtts.rtt_us(*a, *b)).collect();
    let host = |keys| HostSpec { keys, limits: Limits::default() };
    let spec = WorldSpec {
        genesis: Arc::new(genesis),
        hosts: (0..blueprint.validators as u64).map(host).collect(),
        rtt_us: regions.iter().map(row).collect(),
        model: Model::default(),
        not_proposing: Default::default(),
        seed: 1,
    };
    let mut world = World::new(spec, ());
    (0..blueprint.validators).for_each(|host| world.start(HostId(host)).unwrap());
    world
}

fn start_default(validators: usize) -> World<()> {
    let blueprint = Blueprint::new(validators);
    start(&blueprint, blueprint.mock_genesis())
}

fn plan(world: &World<()>) -> Arc<Plan> {
    world.snapshot(HostId(0)).unwrap().plan
}

/// Each host is offered `bytes` at every step.
fn run(world: &mut World<()>, seconds: u64, bytes: usize) {
    let until = world.now() + Duration::from_secs(seconds);
    while world.now() < until {
        for host in 0..world.host_count() {
            for from in (0..bytes).step_by(250_000) {
                let bytes = (bytes - from).min(250_000);
                let batch = world.new_batch(bytes.div_ceil(1000) as u32, bytes);
                // A full mempool, or a host that is down, refuses.
                let _ = world.submit(HostId(host), batch);
            }
        }
        world.run_until(world.now() + STEP);
    }
}

fn set_extra_delay(world: &mut World<()>, a: usize, b: usize, one_way_ms: u64) {
    for (from, to) in [(a, b), (b, a)] {
        world.set_extra_delay(HostId(from), HostId(to), Duration::from_millis(one_way_ms));
    }
}

#[test]
fn a_network_with_no_round_trips_learns_a_ring_within_a_tenth_of_the_true_one() {
    let blueprint = Blueprint { degree: Some(8), ..Blueprint::new(20) };
    let mut genesis = blueprint.mock_genesis();
    let truth = Plan::derive(View::from_genesis(&genesis), &genesis.params.topology);
    genesis.links.iter_mut().for_each(|link| link.rtt_us = None);
    let mut world = start(&blueprint, genesis);
    let true_length_us = |plan: &Plan| -> u64 {
        let hops = plan.ring().iter().zip(plan.ring().iter().cycle().skip(1));
        hops.map(|(a, b)| u64::from(truth.distance_us(*a, *b))).sum()
    };
    assert!(true_length_us(&plan(&world)) > 3 * truth.ring_length_us() / 2);
    run(&mut world, 20, 0);
    let learnt = plan(&world);
    assert!(learnt.view().links.iter().all(|link| link.rtt_us.is_some()));
    assert!(true_length_us(&learnt) <= 11 * truth.ring_length_us() / 10);
    run(&mut world, 70, 0);
    assert_eq!(plan(&world).view(), learnt.view());
}

#[test]
fn a_lasting_change_of_latency_is_recorded_and_a_brief_one_is_not() {
    let mut world = start_default(4);
    let recorded_ms = |world: &World<()>| plan(world).view().links[0].rtt_us.unwrap() / 1000;
    for (extra_ms, seconds, expected_ms) in [
        (0, 40, 15..=15),
        (50, 20, 15..=15),
        (0, 60, 15..=15),
        (50, 140, 115..=120),
        (0, 15, 15..=20),
    ] {
        set_extra_delay(&mut world, 0, 1, extra_ms);
        run(&mut world, seconds, 0);
        assert!(
            expected_ms.contains(&recorded_ms(&world)),
            "{} ms at {:?}",
            recorded_ms(&world),
            world.now()
        );
    }
    assert_eq!(plan(&world).view().id, 2);
}

#[test]
fn full_load_makes_no_new_views() {
    let mut world = start_default(4);
    run(&mut world, 70, 4_000_000);
    let txs: u32 = world.chain(HostId(0)).iter().map(|block| block.header.tx_count).sum();
    assert!((1_000_000..70 * 160_000).contains(&txs), "{txs} is not a saturated network's count");
    assert_eq!(world.membership(HostId(0)).latest_view().id, 0);
}

#[test]
fn a_validator_too_far_away_for_any_certificate_is_not_suspended() {
    let mut world = start_default(7);
    (0..6).for_each(|host| set_extra_delay(&mut world, host, 6, 400));
    for _ in 0..60 {
        run(&mut world, 1, 1000);
        assert!(plan(&world).view().is_active(ValidatorIndex(6)));
    }
    let chain = world.chain(HostId(0));
    let signed = chain.iter().filter(|block| block.certificate.signers.contains(ValidatorIndex(6)));
    assert!(10 * signed.count() < chain.len());
}

#[test]
fn on_default_settings_an_idle_network_suspends_within_a_minute_and_takes_back() {
    let mut world = start_default(7);
    run(&mut world, 10, 0);
    world.crash(HostId(3), Crash::PowerCut);
    run(&mut world, 60, 0);
    assert!(!plan(&world).ring().contains(&ValidatorIndex(3)));
    let since = world.chain(HostId(0)).len();
    world.start(HostId(3)).unwrap();
    run(&mut world, 60, 0);
    let blocks = &world.chain(HostId(0))[since..];
    assert!(blocks.iter().any(|block| block.header.author == ValidatorIndex(3)));
    assert!(blocks.iter().all(|block| block.certificate.subject.round == Round::FIRST));
    assert_eq!(plan(&world).view().id, 2);
}
