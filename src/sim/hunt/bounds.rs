//! How long a correct protocol may take, from a network's settings and round trips.

use std::time::Duration;

use super::network::Network;
use super::schedule::Schedule;

/// For bans to end, dead links to be replaced, and delayed messages to arrive.
const RECONNECTION: Duration = Duration::from_secs(10);

/// What a relay adds to a block's way: receiving it whole, checking it, and syncing a vote.
const RELAYING: Duration = Duration::from_millis(40);

/// What a write's wait may grow by whatever the round trips, such as for one more gap between blocks.
const WAIT_MARGIN: Duration = Duration::from_millis(50);

fn millis(ms: u32) -> Duration {
    Duration::from_millis(ms.into())
}

/// The rounds that a healed network may need for a block: the one that is under way, one for each
/// faulty validator, those that Δ needs to outgrow the real delays, and one that succeeds.
pub fn rounds(network: &Network) -> u32 {
    let delta = millis(network.genesis.params.consensus.delta_ms);
    let delay = network.correct_diameter(RELAYING).unwrap_or_default();
    // Δ grows by half its first value in each round.
    let growing = (2.0 * delay.saturating_sub(delta).div_duration_f64(delta)).ceil() as u32;
    let faulty = network.validators().filter(|(role, _)| !role.is_correct()).count() as u32;
    growing + faulty + 2
}

/// The time in which a healed network must commit each block: its [`rounds`], with every timer
/// running out. The round that the faults drove the network to plays no part, since a fault that
/// has passed must leave nothing behind.
pub fn commit_time(network: &Network) -> Duration {
    let params = &network.genesis.params.consensus;
    let (delta, tree_timer) = (millis(params.delta_ms), millis(params.tree_timer_ms));
    // The tree timer, then the propose, prevote and precommit timers.
    let round = |round: u32| 2 * tree_timer + 3 * (2 + round) * delta;
    RECONNECTION + millis(params.heartbeat_ms) + (1..=rounds(network)).map(round).sum::<Duration>()
}

/// What a block may take on top of that where hosts prune. A host may give up on one snapshot, then
/// wait for a peer that only claims to have its next block, and then fetch another.
pub fn joining_time(schedule: &Schedule) -> Duration {
    Duration::from_secs(if schedule.prunes() { 30 + 30 + 15 } else { 0 })
}

/// The longest median wait of a write once the chain has routed around its attackers, given that
/// of the same network without them. The round trips are for paths that the attackers had shortened.
pub fn median_wait(network: &Network, fault_free: Duration) -> Duration {
    2 * fault_free + 2 * network.correct_diameter(Duration::ZERO).unwrap_or_default() + WAIT_MARGIN
}
