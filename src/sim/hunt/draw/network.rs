//! Drawing a network.

use std::sync::Arc;

use fastrand::Rng;

use crate::chain::{
    ChainId, Dissemination, Entry, FIRST_GENESIS_VERSION, Genesis, Link, MockKeys, Params, Power,
    Profile, RingOrder, ValidatorIndex,
};
use crate::sim::hunt::network::{BATCH_BYTES, Network, Role};
use crate::sim::hunt::random::{chance, pick};

const GENESIS_TIME_MS: u64 = 1_700_000_000_000;

/// Over the delay between any two hosts that are drawn.
const GENEROUS_DELTA_MS: u32 = 1000;

/// `hosts` start with one for each of `powers`.
pub fn draw(rng: &mut Rng, powers: &[u64], hosts: Vec<Role>, params: Params) -> Network {
    let rtt_us = draw_round_trips(rng, hosts.len());
    let entry = |(index, power): (u64, &u64)| {
        let (name, address) = (format!("v{index}"), format!("v{index}:1"));
        Entry::new(&MockKeys(index), name, String::new(), address, Power(*power))
    };
    let genesis = Genesis {
        version: FIRST_GENESIS_VERSION,
        chain_id: ChainId("hunt".into()),
        time_ms: GENESIS_TIME_MS,
        params,
        validators: (0..).zip(powers).map(entry).collect(),
        links: draw_links(rng, &hosts[..powers.len()], &rtt_us),
        app_state: String::new(),
        imported: None,
    };
    let generous_timers = params.consensus.delta_ms >= GENEROUS_DELTA_MS;
    Network {
        genesis: Arc::new(genesis),
        hosts,
        rtt_us,
        generous_timers,
        reconfigurations: Vec::new(),
    }
}

/// Hosts stand at points of a square, from a rack's size to a continent's.
fn draw_round_trips(rng: &mut Rng, hosts: usize) -> Vec<Vec<u32>> {
    let side_us = pick(rng, &[500, 10_000, 50_000, 100_000]);
    let points: Vec<[u32; 2]> = (0..hosts).map(|_| [(); 2].map(|()| rng.u32(..side_us))).collect();
    let rtt_us = |a: &[u32; 2], b: &[u32; 2]| 200 + a[0].abs_diff(b[0]) + a[1].abs_diff(b[1]);
    points.iter().map(|a| points.iter().map(|b| rtt_us(a, b)).collect()).collect()
}

/// The correct validators are connected among themselves, if only by a chain.
fn draw_links(rng: &mut Rng, roles: &[Role], rtt_us: &[Vec<u32>]) -> Vec<Link> {
    let mut order: Vec<usize> = (0..roles.len()).collect();
    rng.shuffle(&mut order);
    order.sort_by_key(|index| !roles[*index].is_correct());
    let (density, hiding) = (pick(rng, &[100, 100, 100, 60, 25]), pick(rng, &[0, 0, 0, 40]));
    let measured = chance(rng, 85);
    let mut links = Vec::new();
    for (at, &a) in order.iter().enumerate().skip(1) {
        let anchor = rng.usize(at.saturating_sub(2)..at);
        for (earlier, &b) in order[..at].iter().enumerate() {
            if earlier == anchor || chance(rng, density) {
                links.push(Link {
                    between: [a.min(b), a.max(b)].map(|end| ValidatorIndex(end as u16)),
                    rtt_us: measured.then_some(rtt_us[a][b]),
                    hidden: earlier != anchor && chance(rng, hiding),
                });
            }
        }
    }
    links.sort_by_key(|link| link.between);
    links
}

pub fn draw_params(rng: &mut Rng, validators: usize, generous_timers: bool) -> Params {
    let profile = pick(rng, &[Profile::Tuned, Profile::Tuned, Profile::Paper]);
    let mut params = Params::new(profile, validators);
    let Params { consensus, broadcast, topology, .. } = &mut params;
    // Only the larger block holds a batch that fills a frame.
    consensus.max_block_bytes = pick(rng, &[BATCH_BYTES, 2 * BATCH_BYTES]);
    consensus.max_tx_bytes = BATCH_BYTES;
    consensus.window = pick(rng, &[1, 2, 3, 4, 8, 16]);
    consensus.execution_lag = consensus.window + pick(rng, &[0, 1, 8]);
    consensus.view_delay = consensus.execution_lag + rng.u32(..3);
    (consensus.delta_ms, consensus.tree_timer_ms) = match generous_timers {
        true => (rng.u32(GENEROUS_DELTA_MS..1500), rng.u32(300..1000)),
        false => (rng.u32(20..150), rng.u32(20..300)),
    };
    consensus.heartbeat_ms = rng.u32(if generous_timers { 400..1500 } else { 150..600 });
    consensus.min_block_gap_ms = pick(rng, &[20, 50, 150]);
    topology.dissemination = pick(
        rng,
        &[Dissemination::Duet, Dissemination::Duet, Dissemination::Kary, Dissemination::Gossip],
    );
    topology.ring = pick(rng, &[RingOrder::Greedy, RingOrder::Random]);
    topology.mesh_degree = pick(rng, &[2, 3, 6]);
    topology.tree_payload_bytes = pick(rng, &[BATCH_BYTES, 10_000_000]);
    // The profiles are only two points among the settings that a genesis may hold.
    if chance(rng, 25) {
        for flag in [
            &mut consensus.propose_on_header,
            &mut consensus.early_precommit,
            &mut consensus.pacing,
            &mut consensus.skip_silent_proposers,
            &mut broadcast.stream_chunks,
            &mut broadcast.route_votes,
            &mut broadcast.fast_repair,
        ] {
            *flag = rng.bool();
        }
        (broadcast.flows, topology.stripes) = (rng.u8(1..=3), rng.u8(1..=4));
    }
    if chance(rng, 10) {
        params.make_strict();
    }
    params
}
