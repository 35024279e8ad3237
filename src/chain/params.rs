//! The settings that all nodes of a network share. The genesis has their first values.

use std::ops::RangeInclusive;

use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Serialize};

macro_rules! settings {
    ($($item:item)*) => {$(
        #[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, Serialize, Deserialize)]
        #[serde(deny_unknown_fields, rename_all = "snake_case")]
        $item
    )*};
}

settings! {
    /// A named set of [`Params`].
    pub enum Profile {
        /// The fastest settings that we know.
        Tuned,
        /// The system as the paper describes it.
        Paper,
    }

    /// How a block's body spreads.
    pub enum Dissemination {
        /// Down latency-aware trees, then by gossip.
        Duet,
        /// Down a balanced tree that ignores latency, then by gossip.
        Kary,
        /// By gossip alone.
        Gossip,
    }

    pub enum RingOrder {
        Greedy,
        Random,
    }

    pub struct Params {
        pub consensus: ConsensusParams,
        pub broadcast: BroadcastParams,
        pub topology: TopologyParams,
        pub membership: MembershipParams,
    }

    pub struct ConsensusParams {
        /// The most transaction bytes in a block.
        pub max_block_bytes: u32,
        pub max_block_txs: u32,
        pub max_tx_bytes: u32,
        /// How many heights past its last commit a node proposes and votes at.
        pub window: u32,
        /// The header at height h carries the application's hash after h − `execution_lag`.
        pub execution_lag: u32,
        /// A view that the block at height h changes is in force from h + `view_delay`.
        pub view_delay: u32,
        /// A transaction is skipped if the same bytes are among the last this many transactions in the chain.
        pub dedup_window_txs: u32,
        /// Δ: the bound on a message's delay that the first round assumes.
        pub delta_ms: u32,
        /// How long a block may spread by its tree alone.
        pub tree_timer_ms: u32,
        /// How long a proposer with nothing to propose waits before it makes an empty block.
        pub heartbeat_ms: u32,
        /// The least time from one proposal to the next. Each height costs signatures.
        pub min_block_gap_ms: u32,
        /// How far ahead of a validator's clock a fresh block's time may be.
        pub max_clock_drift_ms: u32,
        /// Propose on the parent's header, without waiting for the prefix.
        pub propose_on_header: bool,
        /// Precommit in round 0 once this node has precommitted the parent in round 0.
        pub early_precommit: bool,
        /// Keep no more bytes in flight than the measured commit rate needs.
        pub pacing: bool,
        /// Give up early on a proposer whose votes have stopped arriving.
        pub skip_silent_proposers: bool,
        /// Call the application's PrepareProposal and ProcessProposal. Needs a window and lag of 1.
        pub strict_abci: bool,
    }

    pub struct BroadcastParams {
        /// Forward each chunk as it arrives, rather than whole blocks.
        pub stream_chunks: bool,
        /// Send votes along short paths, rather than flooding them over the mesh.
        pub route_votes: bool,
        /// Pull missing chunks when a tree parent fails, without waiting for the tree timer.
        pub fast_repair: bool,
        /// Grow a block's striped trees around the validators that its header lists as absent.
        pub avoid_absent: bool,
        /// TCP connections for chunks on each link, beside the one for votes and headers.
        pub flows: u8,
    }

    pub struct TopologyParams {
        pub dissemination: Dissemination,
        pub ring: RingOrder,
        /// Shorten the greedy ring by local search.
        pub refine_ring: bool,
        /// The most trees that one block is striped over. With 1, the tree is the paper's.
        pub stripes: u8,
        /// D: a node has about log₂ N + D links.
        pub extra_degree: u16,
        /// How many of its neighbours a node gossips with eagerly.
        pub mesh_degree: u8,
        /// K of the K-ary tree.
        pub kary_fanout: u8,
        /// κ: a link carries κ / RTT Mbit/s, with the RTT in ms.
        pub kappa: u32,
        /// B_max: the most that any link carries, in Mbit/s.
        pub max_link_mbit_s: u32,
        /// |m|: the block size that trees are built for.
        pub tree_payload_bytes: u32,
    }

    pub struct MembershipParams {
        /// Take validators that seem dead out of the ring and the trees.
        pub suspend: bool,
        /// Remove a validator that has been suspended for this long. Zero means never.
        pub remove_after_s: u32,
        /// Record the round-trip times that nodes measure.
        pub measure_latency: bool,
    }
}

impl ConsensusParams {
    pub const MAX_BLOCK_BYTES: u32 = 64_000_000;
    pub const MAX_BLOCK_TXS: u32 = 1_000_000;
    pub const MAX_TX_BYTES: u32 = 4_000_000;
}

impl Default for Params {
    fn default() -> Self {
        Self::new(Profile::Tuned, 4)
    }
}

impl Params {
    /// The settings of `profile` for a network that starts with `validators` members.
    pub fn new(profile: Profile, validators: usize) -> Self {
        let tuned = profile == Profile::Tuned;
        // Only a large ring has turns near enough to each other to fill a deep window. A small one
        // would just meet a dead proposer more often before its suspension is in force.
        let deep = tuned && validators >= 20;
        Self {
            consensus: ConsensusParams {
                max_block_bytes: 10_000_000,
                max_block_txs: 200_000,
                max_tx_bytes: 1_000_000,
                window: if deep { 32 } else { 16 },
                execution_lag: if deep { 40 } else { 24 },
                view_delay: if deep { 40 } else { 24 },
                dedup_window_txs: 1_000_000,
                delta_ms: 1000,
                tree_timer_ms: 3000,
                heartbeat_ms: 2000,
                // Each node handles every validator's votes at every height.
                min_block_gap_ms: if tuned {
                    (validators as u32 / 8).max(if validators < 20 { 15 } else { 10 })
                } else {
                    (validators as u32 / 3).max(20)
                },
                max_clock_drift_ms: 5000,
                propose_on_header: tuned,
                early_precommit: tuned,
                pacing: tuned,
                skip_silent_proposers: tuned,
                strict_abci: false,
            },
            broadcast: BroadcastParams {
                stream_chunks: tuned,
                route_votes: tuned,
                fast_repair: tuned,
                avoid_absent: tuned,
                flows: if tuned { 4 } else { 1 },
            },
            topology: TopologyParams {
                dissemination: Dissemination::Duet,
                ring: RingOrder::Greedy,
                refine_ring: tuned,
                stripes: if tuned { 16 } else { 1 },
                extra_degree: 32,
                mesh_degree: 6,
                kary_fanout: if validators <= 10 { 3 } else { 5 },
                kappa: 20_000,
                max_link_mbit_s: 800,
                tree_payload_bytes: 10_000_000,
            },
            membership: MembershipParams {
                suspend: tuned,
                remove_after_s: 0,
                measure_latency: tuned,
            },
        }
    }

    /// Gives up pipelining, so that every ABCI call comes in the order that ABCI specifies.
    #[cfg(feature = "cli")]
    pub fn make_strict(&mut self) {
        let consensus = &mut self.consensus;
        (consensus.strict_abci, consensus.window, consensus.execution_lag, consensus.view_delay) =
            (true, 1, 1, 2);
    }

    /// Names the first setting that is out of range.
    pub fn check(&self) -> Result<(), String> {
        const HOUR_MS: u32 = 3_600_000;
        let (c, t) = (&self.consensus, &self.topology);
        let depth = if c.strict_abci { 1 } else { 256 };
        let most = c.widest();
        let ranges: [(&str, u32, RangeInclusive<u32>); 19] = [
            ("consensus.max_block_bytes", c.max_block_bytes, 1000..=most.max_block_bytes),
            ("consensus.max_block_txs", c.max_block_txs, 1..=most.max_block_txs),
            (
                "consensus.max_tx_bytes",
                c.max_tx_bytes,
                1..=c.max_block_bytes.min(most.max_tx_bytes),
            ),
            ("consensus.window", c.window, 1..=depth),
            ("consensus.execution_lag", c.execution_lag, c.window..=depth),
            ("consensus.view_delay", c.view_delay, c.execution_lag..=1024),
            ("consensus.dedup_window_txs", c.dedup_window_txs, 1..=50_000_000),
            ("consensus.delta_ms", c.delta_ms, 1..=HOUR_MS),
            ("consensus.tree_timer_ms", c.tree_timer_ms, 1..=HOUR_MS),
            ("consensus.heartbeat_ms", c.heartbeat_ms, 1..=HOUR_MS),
            ("consensus.min_block_gap_ms", c.min_block_gap_ms, 1..=c.heartbeat_ms),
            ("consensus.max_clock_drift_ms", c.max_clock_drift_ms, 1..=HOUR_MS),
            ("broadcast.flows", self.broadcast.flows.into(), 1..=8),
            ("topology.stripes", t.stripes.into(), 1..=32),
            ("topology.mesh_degree", t.mesh_degree.into(), 2..=64),
            ("topology.kary_fanout", t.kary_fanout.into(), 1..=64),
            ("topology.kappa", t.kappa, 1..=u32::MAX),
            ("topology.max_link_mbit_s", t.max_link_mbit_s, 1..=1_000_000),
            ("topology.tree_payload_bytes", t.tree_payload_bytes, 1..=64_000_000),
        ];
        match ranges.into_iter().find(|(_, value, range)| !range.contains(value)) {
            Some((name, value, range)) => Err(format!(
                "params.{name} is {value}; with the other settings as they are, it must be from {} to {}",
                range.start(),
                range.end()
            )),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_profiles_and_strict_mode_are_in_range() {
        for profile in [Profile::Tuned, Profile::Paper] {
            let mut params = Params::new(profile, 300);
            assert_eq!(params.check(), Ok(()));
            params.make_strict();
            assert_eq!(params.check(), Ok(()));
        }
    }

    #[test]
    fn a_lag_shorter_than_the_window_is_named() {
        let mut params = Params::default();
        params.consensus.execution_lag = 3;
        assert!(params.check().unwrap_err().starts_with("params.consensus.execution_lag is 3"));
    }
}
