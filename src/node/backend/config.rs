//! What the backend takes from the node's home.

use std::path::PathBuf;

use crate::chain::{Height, NodeId};
use crate::node::execution::DerivePlan;
use crate::node::snapshots::SnapshotPolicy;
use crate::node::storage::Retention;

#[derive(Clone)]
pub struct BackendConfig {
    /// The home's `data` directory.
    pub dir: PathBuf,
    pub retention: Retention,
    pub segment_bytes: u64,
    /// `None` if the node neither makes nor keeps any.
    pub snapshots: Option<SnapshotPolicy>,
    /// Whether to keep the index from a transaction's SHA-256 to its place.
    pub index_txs: bool,
    /// Whether that index has events and block ids too.
    pub index_events: bool,
    /// This node, which strict mode names to the application as the proposer.
    pub id: NodeId,
    pub derive_plan: DerivePlan,
    /// No block above it executes.
    pub halt_height: Option<Height>,
}

#[cfg(test)]
impl BackendConfig {
    pub fn new(dir: impl Into<PathBuf>, derive_plan: DerivePlan) -> Self {
        Self {
            dir: dir.into(),
            retention: Retention::default(),
            segment_bytes: 64_000_000,
            snapshots: None,
            index_txs: false,
            index_events: false,
            id: NodeId([0; 32]),
            derive_plan,
            halt_height: None,
        }
    }
}
