//! Running one schedule through its three phases.

use std::time::Duration;

use serde::Serialize;

use super::checker::Violation;
use super::errands::Wish;
use super::scene::Phase;
use super::schedule::Schedule;
use super::stage::{Stage, Trace};
use super::step::Step;
use crate::chain::{Hash, NodeId, Round};
use crate::protocol::Limits;
use crate::sim::{HostId, HostSpec, Model, World, WorldSpec};

/// How long a phase may take. Timeouts that start far too short need this long to grow.
const PHASE_LIMIT: Duration = Duration::from_secs(600);

/// For links to come back and for routes to follow, between the first commits and the calm.
const GRACE: Duration = Duration::from_secs(2);

/// How often operators ask again, once the storm is over.
const ERRAND_PERIOD_MS: u128 = 2000;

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
    let mut world = World::new(spec, Stage::new(schedule, trace));
    for (at, step) in &schedule.steps {
        world.run_until(*at);
        step.apply(&mut world);
    }
    world.run_until(schedule.storm);
    Step::Heal.apply(&mut world);
    schedule.survivors().for_each(|host| Step::Start { host }.apply(&mut world));
    world.hooks.scene.deserters = deserters(&world);
    if see_through(&mut world, Phase::Healed) {
        world.run_until(world.now() + GRACE);
        for host in world.hooks.scene.correct_hosts().collect::<Vec<_>>() {
            Step::Submit { hosts: vec![host.0], bytes: 100 }.apply(&mut world);
        }
        see_through(&mut world, Phase::Calm);
    }
    sum_up(schedule.seed, world)
}

fn deserters(world: &World<Stage>) -> Vec<NodeId> {
    let ids = &world.hooks.scene.ids;
    let runs =
        |id: &NodeId| (0..ids.len()).any(|host| ids[host] == *id && world.is_up(HostId(host)));
    ids.iter().copied().filter(|id| !runs(id)).collect()
}

/// Runs until no checker waits for anything, and returns whether all is well so far.
fn see_through(world: &mut World<Stage>, phase: Phase) -> bool {
    let began = world.now();
    world.hooks.note(began, format_args!("{phase:?}"));
    world.hooks.scene.begin(phase);
    while world.hooks.violations.is_empty() && !world.hooks.awaited().is_empty() {
        let now = world.now() + POLL;
        world.run_until(now);
        if (now - began).as_millis().is_multiple_of(ERRAND_PERIOD_MS) {
            let open =
                world.hooks.scene.errands.clone().into_iter().filter(|it| it.wish != Wish::Expose);
            open.for_each(|errand| errand.pursue(world));
        }
        if now > began + PHASE_LIMIT {
            for (checker, awaited) in world.hooks.awaited() {
                world.hooks.fail(now, checker, format!("after {PHASE_LIMIT:?}, {awaited}"));
            }
        }
    }
    world.hooks.violations.is_empty()
}

fn sum_up(seed: u64, world: World<Stage>) -> Outcome {
    let chains = world.hooks.scene.correct_hosts().map(|host| world.chain(host));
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
