//! Networks on default settings, for tests of single situations.

use std::sync::Arc;
use std::time::Duration;

use crate::chain::{BatchId, Params, Profile};
use crate::protocol::{Action, Halt, Limits, Notice};
use crate::sim::hunt::network::{Network, Role};
use crate::sim::{Hooks, HostId, HostSpec, Model, World, WorldSpec};
use crate::topology::Blueprint;

pub const SECOND: Duration = Duration::from_secs(1);
const RTT_US: u32 = 20_000;

#[derive(Default)]
pub struct Log {
    pub halts: Vec<(HostId, Halt)>,
    pub notices: Vec<(HostId, Notice)>,
}

impl Hooks for Log {
    fn on_action(&mut self, _: Duration, host: HostId, action: &Action) {
        match action {
            Action::Halt(halt) => self.halts.push((host, halt.clone())),
            Action::Notice(notice) => self.notices.push((host, notice.clone())),
            _ => {}
        }
    }
}

/// `extra` holds the keys of the hosts beside the validators.
pub fn network(
    validators: usize,
    profile: Profile,
    extra: &[u64],
    tune: fn(&mut Params),
) -> Network {
    let mut genesis = Blueprint { profile, ..Blueprint::new(validators) }.mock_genesis();
    genesis.links.iter_mut().for_each(|link| link.rtt_us = Some(RTT_US));
    tune(&mut genesis.params);
    let keys = (0..validators as u64).chain(extra.iter().copied());
    let hosts: Vec<_> = keys.map(|keys| Role { keys, behaviours: Vec::new() }).collect();
    let rtt_us = vec![vec![RTT_US; hosts.len()]; hosts.len()];
    Network {
        genesis: Arc::new(genesis),
        hosts,
        rtt_us,
        generous_timers: true,
        reconfigurations: Vec::new(),
    }
}

pub fn start(network: Network) -> World<Log> {
    let host = |role: &Role| HostSpec { keys: role.keys, limits: Limits::default() };
    let spec = WorldSpec {
        hosts: network.hosts.iter().map(host).collect(),
        genesis: network.genesis,
        rtt_us: network.rtt_us,
        model: Model::default(),
        not_proposing: Default::default(),
        seed: 1,
    };
    let mut world = World::new(spec, Log::default());
    (0..world.host_count()).for_each(|host| world.start(HostId(host)).unwrap());
    world
}

pub fn wait(world: &mut World<Log>, span: Duration) {
    world.run_until(world.now() + span);
}

pub fn copies(world: &World<Log>, host: usize, batch: BatchId) -> usize {
    let batches = world.chain(HostId(host)).iter().flat_map(|block| block.body.batch_ids());
    batches.filter(|id| **id == batch).count()
}
