use std::sync::Arc;
use std::time::Duration;

use super::*;
use crate::chain::{BlockId, Hash, MockKeys, Power, Profile, Signer, ValidatorUpdate};
use crate::protocol::{Chunk, Event, Lane, Limits, Message, max_frame_bytes};
use crate::sim::Model;
use crate::topology::Blueprint;

fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

fn world<H: Hooks>(validators: usize, profile: Profile, rtt_us: u32, hooks: H) -> World<H> {
    world_with(validators, profile, rtt_us, steady(), hooks)
}

fn world_with<H: Hooks>(
    validators: usize,
    profile: Profile,
    rtt_us: u32,
    model: Model,
    hooks: H,
) -> World<H> {
    let spec = WorldSpec {
        genesis: Arc::new(Blueprint { profile, ..Blueprint::new(validators) }.mock_genesis()),
        hosts: (0..validators as u64)
            .map(|keys| HostSpec { keys, limits: Limits::default() })
            .collect(),
        rtt_us: vec![vec![rtt_us; validators]; validators],
        model,
        not_proposing: Default::default(),
        seed: 1,
    };
    let mut world = World::new(spec, hooks);
    (0..validators).for_each(|host| world.start(HostId(host)).unwrap());
    world
}

/// When the last chunk reached each host.
#[derive(Default)]
struct LastChunks([Duration; 5]);

impl Hooks for LastChunks {
    fn on_event(&mut self, now: Duration, host: HostId, event: &Event) {
        if let Event::Received { message: Message::Chunk(_), .. } = event {
            self.0[host.0] = now;
        }
    }
}

/// Sends the given numbers of megabytes at once, each over one flow, and returns the ms until each
/// host has its own. It does so twice, and the first time opens the congestion windows.
fn cold_and_warm_ms(
    rtt_us: u32,
    transfers: &[(usize, usize, usize)],
    model: Model,
) -> [[f64; 5]; 2] {
    let mut world = world_with(5, Profile::Paper, rtt_us, model, LastChunks::default());
    world.run_until(seconds(1));
    let chunk = Chunk {
        block: BlockId([0; 32]),
        index: 0,
        hash: Hash([0; 32]),
        data: vec![0; 62_500].into(),
    };
    [(); 2].map(|()| {
        let start = world.now();
        for &(from, to, megabytes) in transfers {
            for _ in 0..16 * megabytes {
                world.inject(HostId(from), HostId(to), Message::Chunk(chunk.clone()));
            }
        }
        world.run_until(start + seconds(8));
        world.hooks.0.map(|at| at.saturating_sub(start).as_secs_f64() * 1000.0)
    })
}

fn steady() -> Model {
    Model { jitter: 0.0, ..Model::default() }
}

fn transfer_ms(rtt_us: u32, transfers: &[(usize, usize, usize)]) -> [f64; 5] {
    cold_and_warm_ms(rtt_us, transfers, steady())[1]
}

#[test]
fn a_long_flow_starts_slowly_and_under_stock_settings_does_so_after_each_pause() {
    let ms = |model| cold_and_warm_ms(200_000, &[(0, 1, 1)], model).map(|ms| ms[1]);
    let ([cold, warm], [_, stock]) = (ms(steady()), ms(Model { tuned_tcp: false, ..steady() }));
    assert!(warm < 250.0 && cold > 1000.0 && stock > 1000.0, "{cold}, {warm}, {stock}");
    assert!(ms(Model { loss: 0.01, ..steady() })[1] > warm + 150.0);
}

#[track_caller]
fn assert_takes(ms: f64, megabytes: f64, mbit_s: f64, delay_ms: f64) {
    // Headers and TLS add 4.8%.
    let expected = megabytes * 1.048 * 8000.0 / mbit_s + delay_ms;
    assert!((ms / expected - 1.0).abs() < 0.02, "{ms} ms, against {expected}");
}

#[test]
fn a_lone_flow_gets_the_lower_of_its_cap_and_the_interface() {
    assert_takes(transfer_ms(2_000, &[(0, 1, 10)])[1], 10.0, 750.0, 1.0);
    assert_takes(transfer_ms(200_000, &[(0, 1, 10)])[1], 10.0, 100.0, 100.0);
}

#[test]
fn flows_share_an_uplink_and_take_over_what_one_leaves() {
    let ms = transfer_ms(2_000, &[(0, 1, 5), (0, 2, 10), (0, 3, 10)]);
    assert_takes(ms[1], 15.0, 750.0, 1.0);
    assert_takes(ms[3], 25.0, 750.0, 1.0);
}

#[test]
fn a_flow_held_back_by_its_receiver_leaves_the_uplink_to_others() {
    let ms = transfer_ms(2_000, &[(0, 3, 10), (1, 3, 10), (2, 3, 10), (0, 4, 10)]);
    assert_takes(ms[3], 30.0, 750.0, 1.0);
    assert!(ms[4] < 0.9 * transfer_ms(2_000, &[(0, 3, 10), (0, 4, 10)])[4]);
}

fn executed_txs(world: &World<()>, host: usize) -> u32 {
    world.chain(HostId(host)).iter().map(|block| block.header.tx_count).sum()
}

fn submit(world: &mut World<()>, host: usize) {
    for _ in 0..2 {
        let batch = world.new_batch(150, 150_000);
        world.submit(HostId(host), batch).unwrap();
    }
}

#[test]
fn a_host_that_crashed_in_any_way_catches_up() {
    for profile in [Profile::Tuned, Profile::Paper] {
        for crash in [Crash::Kill, Crash::PowerCut, Crash::DiskLoss] {
            let mut world = world(4, profile, 50_000, ());
            submit(&mut world, 0);
            world.run_until(seconds(3));
            assert_eq!(executed_txs(&world, 3), 300, "{profile:?}");
            world.crash(HostId(3), crash);
            submit(&mut world, 1);
            world.run_until(seconds(20));
            world.start(HostId(3)).unwrap();
            world.run_until(seconds(30));
            assert_eq!(executed_txs(&world, 3), 600, "{profile:?} after {crash:?}");
        }
    }
}

#[test]
fn an_even_split_stops_the_chain_until_it_heals() {
    let mut world = world(4, Profile::Tuned, 50_000, ());
    let split = |world: &mut World<()>, blocked| {
        for (a, b) in [(0, 2), (0, 3), (1, 2), (1, 3)] {
            world.set_blocked(HostId(a), HostId(b), blocked);
            world.set_blocked(HostId(b), HostId(a), blocked);
        }
    };
    world.run_until(seconds(1));
    split(&mut world, true);
    submit(&mut world, 0);
    world.run_until(seconds(20));
    assert_eq!(executed_txs(&world, 0), 0);
    split(&mut world, false);
    world.run_until(seconds(40));
    assert_eq!(executed_txs(&world, 2), 300);
}

#[test]
fn a_frame_one_byte_over_the_limit_gets_its_sender_banned_for_a_while() {
    let mut world = world(4, Profile::Tuned, 2_000, ());
    let limit = max_frame_bytes(Lane::Bulk, &world.genesis.params.consensus);
    let chunk = |bytes| {
        let (block, hash) = (BlockId([0; 32]), Hash([0; 32]));
        Message::Chunk(Chunk { block, index: 0, hash, data: vec![0; bytes].into() })
    };
    let peers =
        |world: &World<()>| [0, 1].map(|at| world.snapshot(HostId(at)).unwrap().peers.len());
    world.run_until(seconds(1));
    for (excess, expected) in [(0, [3, 3]), (1, [2, 2])] {
        world.inject(HostId(0), HostId(1), chunk(limit + excess - chunk(0).frame_bytes()));
        world.run_until(world.now() + seconds(3));
        assert_eq!(peers(&world), expected);
    }
    world.run_until(world.now() + seconds(5));
    assert_eq!(peers(&world), [3, 3]);
}

#[test]
fn a_validator_update_of_the_application_reaches_every_hosts_view() {
    let mut world = world(4, Profile::Tuned, 2_000, ());
    let update = ValidatorUpdate { id: MockKeys(2).id(), power: Power(7) };
    let batch = world.new_update(update);
    world.submit(HostId(0), batch).unwrap();
    world.run_until(seconds(5));
    for host in (0..4).map(HostId) {
        assert_eq!(world.snapshot(host).unwrap().plan.view().power_of(&update.id), update.power);
    }
}
