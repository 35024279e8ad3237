//! Carrying out a schedule's steps.

use std::time::Duration;

use super::checker::Seen;
use super::harness::Harness;
use super::reconfiguration::Reconfiguration;
use super::step::Step;
use crate::chain::MockKeys;
use crate::sim::{HostId, Model, World};

pub fn apply(step: &Step, world: &mut World<Harness>) {
    let now = world.now();
    world.hooks.note(now, format_args!("{step:?}"));
    match *step {
        Step::Submit { ref hosts, bytes } => submit(world, hosts, bytes),
        Step::Crash { host, crash } => {
            world.crash(HostId(host), crash);
            world.hooks.show(now, HostId(host), Seen::Crashed(crash));
        }
        Step::Start { host } => {
            if let Err(error) = world.start(HostId(host)) {
                world.hooks.fail(now, "restart", format!("host {host} cannot start: {error}"));
            }
        }
        Step::Pause { host, span } => world.pause(HostId(host), span),
        Step::Partition { ref side, cut } => {
            for (from, to) in pairs(world) {
                if side.contains(&from.0) != side.contains(&to.0) {
                    world.set_blocked(from, to, cut);
                }
            }
        }
        Step::Block { from, to, cut } => world.set_blocked(HostId(from), HostId(to), cut),
        Step::Delay { from, to, by } => world.set_extra_delay(HostId(from), HostId(to), by),
        Step::Reset { between: [a, b] } => world.reset_link(HostId(a), HostId(b)),
        Step::Skew { host, by_ms } => world.set_clock_skew_ms(HostId(host), by_ms),
        Step::SlowDisk { host, sync } => world.set_sync_latency(HostId(host), sync),
        Step::Drop(drops) => world.hooks.drops = drops,
        Step::Reconfigure(reconfiguration) => reconfigure(world, &reconfiguration),
        Step::Heal => heal(world),
    }
}

fn pairs(world: &World<Harness>) -> impl Iterator<Item = (HostId, HostId)> + use<> {
    let count = world.host_count();
    (0..count * count).map(move |at| (HostId(at / count), HostId(at % count)))
}

fn submit(world: &mut World<Harness>, hosts: &[usize], bytes: usize) {
    let (now, batch) = (world.now(), world.new_batch(1 + bytes as u32 / 1000, bytes));
    for host in hosts.iter().copied().map(HostId) {
        if world.submit(host, batch.clone()).is_ok() {
            world.hooks.accept(now, host, batch.id());
        }
    }
}

fn heal(world: &mut World<Harness>) {
    world.hooks.drops = None;
    for (from, to) in pairs(world) {
        world.set_blocked(from, to, false);
        world.set_extra_delay(from, to, Duration::ZERO);
    }
    let sync = Duration::from_micros(Model::default().sync_us as u64);
    for host in (0..world.host_count()).map(HostId) {
        world.set_clock_skew_ms(host, 0);
        world.set_sync_latency(host, sync);
    }
}

/// Each correct host submits whatever request `reconfiguration` still needs from it.
pub fn reconfigure(world: &mut World<Harness>, reconfiguration: &Reconfiguration) {
    for host in world.hooks.state.correct_hosts().collect::<Vec<_>>() {
        let (state, membership) = (&world.hooks.state, world.membership(host));
        let chain = &state.genesis.chain_id;
        let Some(request) = reconfiguration.request(state.ids[host.0], membership, chain) else {
            continue;
        };
        let signed = request.sign(chain, &MockKeys(state.keys[host.0]), membership.height());
        // A host that is down or refuses is asked again later.
        let _ = world.submit_request(host, &signed);
    }
}
