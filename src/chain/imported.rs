//! What a chain keeps of the CometBFT genesis that it was made from.
//!
//! Its application is used to being in charge: it alone gives and takes power, and it may change
//! the consensus parameters with any block.

use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Serialize};

use super::{ConsensusParams, Height};

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Imported {
    pub initial_height: Height,
    /// Whether InitChain is told the validators. If not, it finds them in its own state.
    pub lists_validators: bool,
    pub consensus_params: AppParams,
}

/// CometBFT's consensus parameters. Duet acts on the first two, and keeps the others for the
/// application and its clients.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AppParams {
    /// Neither is a limit unless it is positive.
    pub max_bytes: i64,
    pub max_gas: i64,
    pub evidence_max_age_blocks: i64,
    pub evidence_max_age_ns: i64,
    pub evidence_max_bytes: i64,
    pub pub_key_types: Vec<String>,
    pub app_version: u64,
}

impl Imported {
    /// Far below where ABCI's signed heights end.
    pub const MAX_INITIAL_HEIGHT: Height = Height(1 << 53);

    #[cfg(test)]
    pub fn mock() -> Self {
        let consensus_params = AppParams::with_max_bytes(1000);
        Self { initial_height: Height(1), lists_validators: false, consensus_params }
    }
}

impl AppParams {
    /// CometBFT's defaults, but for the size of a block.
    pub fn with_max_bytes(max_bytes: u32) -> Self {
        Self {
            max_bytes: max_bytes.into(),
            max_gas: -1,
            evidence_max_age_blocks: 100_000,
            evidence_max_age_ns: 48 * 3600 * 1_000_000_000,
            evidence_max_bytes: 1 << 20,
            pub_key_types: vec!["ed25519".into()],
            app_version: 0,
        }
    }
}

/// What a correct proposer puts in a block at most. Validity goes by the genesis alone, since a
/// block may be proposed before the one that changes these has executed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockLimits {
    pub bytes: u32,
    pub gas: u64,
}

impl BlockLimits {
    pub fn new(genesis: &ConsensusParams, app: Option<&AppParams>) -> Self {
        let limit = |value: Option<i64>| {
            value.filter(|value| *value > 0).map_or(u64::MAX, i64::cast_unsigned)
        };
        Self {
            bytes: limit(app.map(|app| app.max_bytes)).min(genesis.max_block_bytes.into()) as u32,
            gas: limit(app.map(|app| app.max_gas)),
        }
    }
}
