//! Running one schedule through its three phases.

use std::ops::Range;
use std::time::Duration;

use serde::Serialize;

use super::adversary::renamings;
use super::apply::{apply, reconfigure, renew_trust, take_up_new_keys};
use super::checker::Violation;
use super::harness::Harness;
use super::network::Network;
use super::schedule::Schedule;
use super::state::Phase;
use super::step::Step;
use super::trace::Trace;
use crate::chain::{Hash, NodeId, Round};
use crate::protocol::Limits;
use crate::sim::{HostId, HostSpec, Model, World, WorldSpec};

/// Ends a phase in which blocks keep coming, but something else that a checker awaits does not.
const PHASE_LIMIT: Duration = Duration::from_secs(600);

/// For links to come back and for routes to follow, between recovery and the steady phase.
const GRACE: Duration = Duration::from_secs(2);

/// How often operators ask again, once the network has healed.
const REQUEST_PERIOD_MS: u128 = 2000;

/// How often they look at a host that is joining.
const TRUST_PERIOD_MS: u128 = 10_000;

/// The part of a fault-free run whose writes are timed. The links open before it.
const FAULT_FREE_RUN: Range<Duration> = Duration::from_secs(2)..Duration::from_secs(10);

const POLL: Duration = Duration::from_millis(100);

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Outcome {
    pub seed: u64,
    pub violations: Vec<Violation>,
    /// The length of the longest correct chain, and how many of its blocks took several rounds.
    pub blocks: u64,
    pub contested_blocks: u64,
    pub virtual_ms: u64,
    /// Equal for two runs only if every host handled every event at the same time.
    pub digest: Hash,
}

pub fn run(schedule: &Schedule, trace: Option<Trace>) -> Outcome {
    let fault_free_wait = schedule.timed_from.map(|_| fault_free_wait(schedule));
    let mut world = run_faults(schedule, Harness::new(schedule, fault_free_wait, trace));
    apply(&Step::Heal, &mut world);
    schedule.survivors().for_each(|host| apply(&Step::Start { host }, &mut world));
    world.hooks.state.crashed_for_good = crashed_for_good(&world);
    if run_phase(&mut world, &schedule.network, Phase::Recovery) {
        let until = world.now() + GRACE;
        advance(&mut world, &schedule.network, until);
        for host in world.hooks.state.correct_hosts().collect::<Vec<_>>() {
            apply(&Step::Submit { hosts: vec![host.0], bytes: 100 }, &mut world);
        }
        run_phase(&mut world, &schedule.network, Phase::Steady);
    }
    outcome_of(schedule.seed, world)
}

/// The median wait of the schedule's first writes, in a run of their own with no faults.
fn fault_free_wait(schedule: &Schedule) -> Duration {
    let schedule = schedule.without_faults(FAULT_FREE_RUN.end);
    let world = run_faults(&schedule, Harness::new(&schedule, None, None));
    world.hooks.state.waits.median(FAULT_FREE_RUN.start, world.now())
}

/// Builds the world, and runs it until it is time to heal.
fn run_faults<'a>(schedule: &Schedule, harness: Harness<'a>) -> World<Harness<'a>> {
    let network = &schedule.network;
    let host = |keys| HostSpec { keys, limits: Limits::default() };
    let spec = WorldSpec {
        genesis: network.genesis.clone(),
        hosts: network.hosts.iter().map(|role| host(role.keys)).collect(),
        rtt_us: network.rtt_us.clone(),
        model: Model { jitter: 0.2, ..Model::default() },
        not_proposing: Default::default(),
        seed: schedule.seed,
    };
    let mut world = World::new(spec, harness);
    // Guests find the validators in the view, and are told of the full nodes.
    for guest in (0..network.hosts.len()).filter(|host| network.hosts[*host].is_hostile_guest()) {
        network.full_nodes().for_each(|node| world.configure_peer(HostId(guest), HostId(node)));
    }
    for (at, step) in &schedule.steps {
        advance(&mut world, network, *at);
        apply(step, &mut world);
    }
    advance(&mut world, network, schedule.heals_at);
    world
}

/// Runs until `until`, with the steps that adversaries take in every phase.
fn advance(world: &mut World<Harness>, network: &Network, until: Duration) {
    let polls = |time: Duration| (time.as_nanos() / POLL.as_nanos()) as u32;
    for now in (polls(world.now()) + 1..=polls(until)).map(|poll| poll * POLL) {
        world.run_until(now);
        take_up_new_keys(world);
        renamings(network, now).for_each(|step| apply(&step, world));
    }
    world.run_until(until);
}

fn crashed_for_good(world: &World<Harness>) -> Vec<NodeId> {
    let ids = &world.hooks.state.ids;
    let runs =
        |id: &NodeId| (0..ids.len()).any(|host| ids[host] == *id && world.is_up(HostId(host)));
    ids.iter().copied().filter(|id| !runs(id)).collect()
}

/// Runs until no checker waits for anything, and returns whether all is well so far.
fn run_phase(world: &mut World<Harness>, network: &Network, phase: Phase) -> bool {
    let began = world.now();
    world.hooks.note(began, format_args!("{phase:?}"));
    world.hooks.state.begin(phase);
    while world.hooks.violations.is_empty() && !world.hooks.awaited().is_empty() {
        let now = world.now() + POLL;
        advance(world, network, now);
        world.hooks.check_limits(now);
        if (now - began).as_millis().is_multiple_of(REQUEST_PERIOD_MS) {
            for reconfiguration in world.hooks.state.reconfigurations.clone() {
                reconfigure(world, &reconfiguration);
            }
        }
        if (now - began).as_millis().is_multiple_of(TRUST_PERIOD_MS) {
            renew_trust(world);
        }
        if now > began + PHASE_LIMIT {
            for (checker, awaited) in world.hooks.awaited() {
                world.hooks.fail(now, checker, format!("after {PHASE_LIMIT:?}, {awaited}"));
            }
        }
    }
    world.hooks.violations.is_empty()
}

fn outcome_of(seed: u64, world: World<Harness>) -> Outcome {
    let chains = world.hooks.state.correct_hosts().map(|host| world.chain(host));
    let chain = chains.max_by_key(|chain| chain.len()).unwrap_or_default();
    let contested = chain.iter().filter(|block| block.certificate.subject.round > Round::FIRST);
    Outcome {
        seed,
        blocks: chain.len() as u64,
        contested_blocks: contested.count() as u64,
        virtual_ms: world.now().as_millis() as u64,
        digest: world.digest(),
        violations: world.hooks.violations,
    }
}
