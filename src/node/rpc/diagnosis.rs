//! The reply of the `diagnosis` route, which `duet status` shows.

use serde::{Deserialize, Serialize};

use super::membership::Status;
use crate::chain::{ChainId, Height, NodeId, Power, Round, ValidatorIndex};

/// Keys are only ever added within a version.
pub const DIAGNOSIS_VERSION: u32 = 1;

#[derive(Debug, Serialize, Deserialize)]
pub struct Diagnosis {
    pub version: u32,
    pub chain_id: ChainId,
    /// This node's.
    pub id: NodeId,
    /// What `/ready` says.
    pub ready: bool,
    /// The most telling first.
    pub problems: Vec<ProblemState>,
    /// The last committed block, and the last executed one.
    pub height: Height,
    pub executed_height: Height,
    /// The round at the next height.
    pub round: Round,
    pub view: u64,
    pub mempool_txs: u64,
    #[serde(flatten)]
    pub pace: Pace,
    pub validators: Vec<ValidatorHealth>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ProblemState {
    pub kind: String,
    pub message: String,
}

/// Over the blocks that this node executed in the last ten seconds.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Pace {
    pub blocks_per_s: f64,
    pub tps: f64,
    /// The median time from a block's proposal to its commit here.
    pub latency_ms: Option<f64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ValidatorHealth {
    pub index: ValidatorIndex,
    pub id: NodeId,
    /// As the log has it.
    pub name: String,
    pub power: Power,
    pub status: Status,
    /// Whether its votes are missed. `None` if this node cannot tell: it does not vote, or is behind.
    pub missing: Option<bool>,
    pub link: LinkState,
    /// Over the link, if that is up: the round trip, and the height that the validator claims.
    pub rtt_ms: Option<f64>,
    pub height: Option<Height>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LinkState {
    /// The validator is this node.
    Own,
    Up,
    Down,
    /// It is no neighbour, so no link is wanted.
    None,
}
