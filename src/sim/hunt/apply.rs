//! Carrying out a schedule's steps.

use std::sync::Arc;
use std::time::Duration;

use super::checker::Seen;
use super::harness::Harness;
use super::reconfiguration::{NEW_KEYS, Reconfiguration};
use super::step::Step;
use crate::chain::{Batch, Height, MockKeys, Signer};
use crate::protocol::state_sync::{Progress, Trust};
use crate::sim::{Crash, HostId, Model, World};

pub fn apply(step: &Step, world: &mut World<Harness>) {
    let now = world.now();
    world.hooks.note(now, format_args!("{step:?}"));
    match *step {
        Step::Submit { ref hosts, bytes } => {
            let batch = world.new_batch(1 + bytes as u32 / 1000, bytes);
            hosts.iter().for_each(|host| submit(world, HostId(*host), &batch));
        }
        Step::Crash { host, crash } => {
            world.crash(HostId(host), crash);
            world.hooks.show(now, HostId(host), Seen::Crashed(crash));
        }
        Step::Start { host } => start(world, HostId(host)),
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
        Step::Skew { host, by_ms } => {
            let lead_ms = &mut world.hooks.state.clock_lead_ms[host];
            *lead_ms = by_ms.try_into().unwrap_or(0).max(*lead_ms);
            world.set_clock_skew_ms(HostId(host), by_ms)
        }
        Step::SlowDisk { host, sync } => world.set_sync_latency(HostId(host), sync),
        Step::Reject(rejecting) => world.set_rejecting(rejecting),
        Step::Rename { host } => rename(world, HostId(host)),
        Step::Prune { host, pruning } => world.set_pruning(HostId(host), pruning),
        Step::Trust { host } => trust(world, HostId(host)),
        Step::Drop(drops) => world.hooks.drops = drops,
        Step::Reconfigure(reconfiguration) => reconfigure(world, &reconfiguration),
        Step::Heal => heal(world),
    }
}

fn start(world: &mut World<Harness>, host: HostId) {
    if let Err(error) = world.start(host) {
        world.hooks.fail(world.now(), "restart", format!("host {} cannot start: {error}", host.0));
    }
}

fn trust(world: &mut World<Harness>, host: HostId) {
    let state = &world.hooks.state;
    let is_pruned = state.correct_hosts().any(|host| world.earliest(host) > Height(1));
    if let Some(last) = state.headers.last().filter(|_| is_pruned) {
        world.set_trust(host, Trust { height: last.height, block: last.id() });
    }
}

/// Does what a host's log asks for, once the peers have dropped the block that it trusts.
pub fn renew_trust(world: &mut World<Harness>) {
    for host in 0..world.host_count() {
        if let Some(Progress::NoTrustedBlock { .. }) = world.join_progress(HostId(host)) {
            let crash = Step::Crash { host, crash: Crash::Kill };
            [crash, Step::Trust { host }, Step::Start { host }]
                .iter()
                .for_each(|it| apply(it, world));
        }
    }
}

fn rename(world: &mut World<Harness>, host: HostId) {
    if world.is_up(host) {
        // Guests start with consecutive numbers, so no two ever get the same.
        let keys = world.hooks.state.keys[host.0] + world.host_count() as u64;
        let state = &mut world.hooks.state;
        (state.keys[host.0], state.ids[host.0]) = (keys, MockKeys(keys).id());
        world.replace_keys(host, keys);
        start(world, host);
    }
}

/// Restarts each host whose new keys have come into force, as a node restarts itself.
pub fn take_up_new_keys(world: &mut World<Harness>) {
    for (host, id) in world.hooks.state.awaiting_keys().collect::<Vec<_>>() {
        let membership = world.membership(host);
        let next = membership.view_at(membership.height().next());
        if world.is_up(host) && next.is_some_and(|view| view.index_of(&id).is_some()) {
            let (now, keys) = (world.now(), world.hooks.state.keys[host.0] + NEW_KEYS);
            world.hooks.note(now, format_args!("host {} takes up its new keys", host.0));
            world.replace_keys(host, keys);
            world.hooks.show(now, host, Seen::Crashed(Crash::Kill));
            let state = &mut world.hooks.state;
            state.other_ids[host.0] = Some(std::mem::replace(&mut state.ids[host.0], id));
            state.keys[host.0] = keys;
            start(world, host);
        }
    }
}

fn pairs(world: &World<Harness>) -> impl Iterator<Item = (HostId, HostId)> + use<> {
    let count = world.host_count();
    (0..count * count).map(move |at| (HostId(at / count), HostId(at % count)))
}

fn submit(world: &mut World<Harness>, host: HostId, batch: &Arc<Batch>) {
    if world.submit(host, Arc::clone(batch)).is_ok() {
        world.hooks.accept(world.now(), host, batch.id());
    }
}

fn heal(world: &mut World<Harness>) {
    world.hooks.drops = None;
    world.set_rejecting(false);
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

/// Each correct host submits whatever request `reconfiguration` still needs from it. A change that
/// the application is to make goes in as a transaction.
pub fn reconfigure(world: &mut World<Harness>, reconfiguration: &Reconfiguration) {
    let client = world.hooks.state.correct_hosts().find(|host| world.is_up(*host));
    if let Some(host) = client
        && let Some(update) = reconfiguration.update(world.membership(host).latest_view())
    {
        let batch = world.new_update(update);
        submit(world, host, &batch);
    }
    for host in world.hooks.state.correct_hosts().collect::<Vec<_>>() {
        let (state, membership) = (&world.hooks.state, world.membership(host));
        let (chain, rules) =
            (&state.genesis.chain_id, state.headers.last().map_or(0, |it| it.version));
        let Some(request) = reconfiguration.request(rules, state.ids[host.0], membership, chain)
        else {
            continue;
        };
        let signed = request.sign(chain, &MockKeys(state.keys[host.0]), membership.height());
        // A host that is down or refuses is asked again later.
        let _ = world.submit_request(host, &signed);
    }
}
