//! Drawing changes of settings and of keys. Each needs new rules first, since the genesis is of
//! version 1.

use fastrand::Rng;

use crate::chain::{Dissemination, Params, RingOrder};
use crate::sim::hunt::network::{BATCH_BYTES, Network};
use crate::sim::hunt::random::{chance, pick};
use crate::sim::hunt::reconfiguration::{Change, Reconfiguration};

/// Only correct validators that no other change is about get new keys.
pub fn draw(rng: &mut Rng, network: &Network) -> Vec<Reconfiguration> {
    let mut changes = Vec::new();
    if chance(rng, 20) {
        let change = Change::Settings(draw_settings(rng, network.genesis.params));
        changes.push(Reconfiguration { keys: 0, change });
    }
    if chance(rng, 15) {
        let share = pick(rng, &[30, 30, 100]);
        for (role, _) in network.validators().filter(|(role, _)| role.is_correct()) {
            if network.reconfigurations.iter().all(|it| it.keys != role.keys) && chance(rng, share)
            {
                changes.push(Reconfiguration { keys: role.keys, change: Change::Rekey });
            }
        }
    }
    changes
}

/// The timers grow by a little only, since the checkers' bounds and the adversaries go by the genesis.
fn draw_settings(rng: &mut Rng, mut params: Params) -> Params {
    let Params { consensus, broadcast, topology, .. } = &mut params;
    consensus.delta_ms += rng.u32(1..=consensus.delta_ms / 10);
    consensus.tree_timer_ms += rng.u32(..=consensus.tree_timer_ms / 10);
    consensus.max_block_bytes = pick(rng, &[BATCH_BYTES, 2 * BATCH_BYTES]);
    consensus.min_block_gap_ms = pick(rng, &[20, 50, 150]);
    topology.dissemination =
        pick(rng, &[Dissemination::Duet, Dissemination::Kary, Dissemination::Gossip]);
    topology.ring = pick(rng, &[RingOrder::Greedy, RingOrder::Random]);
    (topology.mesh_degree, topology.stripes) = (pick(rng, &[2, 3, 6]), pick(rng, &[1, 4, 16]));
    for flag in [
        &mut consensus.pacing,
        &mut consensus.skip_silent_proposers,
        &mut broadcast.stream_chunks,
        &mut broadcast.route_votes,
        &mut broadcast.fast_repair,
        &mut broadcast.avoid_absent,
    ] {
        *flag ^= chance(rng, 30);
    }
    params
}
