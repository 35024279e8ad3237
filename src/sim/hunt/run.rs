//! Running one schedule through its three phases.

use std::time::Duration;

use serde::Serialize;

use super::apply::{apply, reconfigure};
use super::checker::Violation;
use super::harness::Harness;
use super::schedule::Schedule;
use super::state::Phase;
use super::step::Step;
use super::trace::Trace;
use crate::chain::{Hash, NodeId, Round};
use crate::protocol::Limits;
use crate::sim::{HostId, HostSpec, Model, World, WorldSpec};

/// How long a phase may take. Timeouts that start far too short need this long to grow.
const PHASE_LIMIT: Duration = Duration::from_secs(600);

/// For links to come back and for routes to follow, between recovery and the steady phase.
const GRACE: Duration = Duration::from_secs(2);

/// How often operators ask again, once the network has healed.
const REQUEST_PERIOD_MS: u128 = 2000;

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
    let mut world = World::new(spec, Harness::new(schedule, trace));
    for (at, step) in &schedule.steps {
        world.run_until(*at);
        apply(step, &mut world);
    }
    world.run_until(schedule.heals_at);
    apply(&Step::Heal, &mut world);
    schedule.survivors().for_each(|host| apply(&Step::Start { host }, &mut world));
    world.hooks.state.crashed_for_good = crashed_for_good(&world);
    if run_phase(&mut world, Phase::Recovery) {
        world.run_until(world.now() + GRACE);
        for host in world.hooks.state.correct_hosts().collect::<Vec<_>>() {
            apply(&Step::Submit { hosts: vec![host.0], bytes: 100 }, &mut world);
        }
        run_phase(&mut world, Phase::Steady);
    }
    outcome_of(schedule.seed, world)
}

fn crashed_for_good(world: &World<Harness>) -> Vec<NodeId> {
    let ids = &world.hooks.state.ids;
    let runs =
        |id: &NodeId| (0..ids.len()).any(|host| ids[host] == *id && world.is_up(HostId(host)));
    ids.iter().copied().filter(|id| !runs(id)).collect()
}

/// Runs until no checker waits for anything, and returns whether all is well so far.
fn run_phase(world: &mut World<Harness>, phase: Phase) -> bool {
    let began = world.now();
    world.hooks.note(began, format_args!("{phase:?}"));
    world.hooks.state.begin(phase);
    while world.hooks.violations.is_empty() && !world.hooks.awaited().is_empty() {
        let now = world.now() + POLL;
        world.run_until(now);
        if (now - began).as_millis().is_multiple_of(REQUEST_PERIOD_MS) {
            for reconfiguration in world.hooks.state.reconfigurations.clone() {
                reconfigure(world, &reconfiguration);
            }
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
