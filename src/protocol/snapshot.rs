//! What a replica shows of itself, for `status` and for metrics.

use std::sync::Arc;
use std::time::Duration;

use super::LinkId;
use super::consensus::HeadState;
use crate::chain::{Height, NodeId, Round, ValidatorIndex, Vote};
use crate::topology::Plan;

#[derive(Clone, Debug)]
pub struct Snapshot {
    pub committed: Height,
    pub executed: Height,
    /// The round at the height after `committed`.
    pub round: Round,
    /// How many proposed blocks wait in line for their commit.
    pub pipeline_depth: u64,
    /// True unless the node has good reason to think that it is level with its peers.
    pub catching_up: bool,
    /// `None` on a node that does not vote.
    pub index: Option<ValidatorIndex>,
    /// In force at the height after `committed`.
    pub plan: Arc<Plan>,
    pub peers: Vec<PeerSnapshot>,
    pub mempool_txs: u64,
    pub mempool_bytes: u64,
    /// See [`super::Replica::has_backlog`].
    pub has_backlog: bool,
    pub counters: Counters,
}

/// The height being decided.
#[derive(Clone, Debug)]
pub struct RoundState {
    pub height: Height,
    /// When the height began, in milliseconds since the Unix epoch.
    pub started_ms: u64,
    pub head: HeadState,
    pub proposer: Option<ValidatorIndex>,
    pub plan: Arc<Plan>,
    /// Those of the last few rounds. Most have not been checked by themselves.
    pub votes: Vec<Vote>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PeerSnapshot {
    pub link: LinkId,
    pub id: NodeId,
    pub committed: Height,
    pub rtt: Option<Duration>,
}

/// Totals since the replica started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// Chunk bytes that were new, and came from the tree parent.
    pub tree_bytes: u64,
    /// Chunk bytes that were new, and came by push, pull or sync.
    pub repair_bytes: u64,
    /// All chunk bytes received, including those that were duplicates or of no known block.
    pub chunk_bytes: u64,

    /// Body bytes of the blocks committed.
    pub committed_bytes: u64,
    /// Checks of a signature, an aggregate or a weighted sum, of either kind of key.
    pub signature_checks: u64,
}
