//! What the fuzz targets share.

use std::sync::Arc;
use std::time::Duration;

use duet::internals::{
    Blueprint, Hooks, HostId, HostSpec, Limits, Message, Model, Profile, World, WorldSpec,
};

pub const VALIDATORS: usize = 4;

pub fn frame(message: &Message) -> Vec<u8> {
    let mut frame = Vec::new();
    let tail = message.encode(&mut frame).unwrap();
    frame.extend_from_slice(&tail);
    frame
}

/// Runs a simulated network under a light load, with short timers so that failed rounds fit in.
pub fn simulate<H: Hooks>(profile: Profile, hooks: impl FnOnce(&WorldSpec) -> H) -> World<H> {
    let mut genesis = Blueprint { profile, ..Blueprint::new(VALIDATORS) }.mock_genesis();
    let params = &mut genesis.params.consensus;
    (params.delta_ms, params.tree_timer_ms, params.heartbeat_ms) = (50, 100, 200);
    let spec = WorldSpec {
        genesis: Arc::new(genesis),
        hosts: (0..VALIDATORS as u64)
            .map(|keys| HostSpec { keys, limits: Limits::default() })
            .collect(),
        rtt_us: vec![vec![10_000; VALIDATORS]; VALIDATORS],
        model: Model::default(),
        not_proposing: Default::default(),
        seed: 1,
    };
    let hooks = hooks(&spec);
    let mut world = World::new(spec, hooks);
    (0..VALIDATORS).for_each(|host| world.start(HostId(host)).unwrap());
    for step in 1..=8 {
        let batch = world.new_batch(10, 100);
        world.submit(HostId(step % VALIDATORS), batch).ok();
        world.run_until(Duration::from_millis(200 * step as u64));
    }
    world
}
