//! State sync: starting from a snapshot of the state, in place of the blocks before it.
//!
//! A header carries only the application's own hash, which need not commit to its state, and nothing
//! of the membership state or the duplicate window. So a snapshot has a commitment of its own, the
//! [`Manifest`]. Nodes make the same bytes at the same heights, and each validator signs the
//! manifests of its snapshots. That signature is a *voucher*.
//!
//! A node believes a manifest once it has vouchers from over a third of the power of a view that it
//! trusts: its own latest, or the one that a trusted block names. One of those validators is correct,
//! so the snapshot is the state of that block's chain. Each piece is then checked against the
//! manifest, whoever sends it.
//!
//! | part | its job |
//! |---|---|
//! | [`schedule`] | at which heights a node makes snapshots |
//! | [`keeper`] | in a replica: vouches for its snapshots, gathers others' vouchers, and offers both |
//! | [`server`] | in a replica: peers' requests for pieces, and their rate |
//! | [`stranding`] | in a replica: tells when only a snapshot can bring it further |
//! | [`joiner`] | in place of a replica: finds a snapshot, and fetches it |

mod joiner;
mod keeper;
mod manifest;
mod message;
mod offers;
mod schedule;
mod server;
mod stranding;
#[cfg(test)]
mod tests;
mod vouchers;

pub use joiner::{Ending, JoinAction, JoinSetup, Joiner, OnDisk, Progress, Trust};
pub(super) use keeper::SnapshotKeeper;
pub use manifest::{MAX_SNAPSHOT_BYTES, Manifest, PIECE_BYTES};
#[cfg(test)]
pub(super) use message::Offer;
pub use message::{Anchor, Piece, SnapshotMessage, SnapshotPart};
pub use schedule::SnapshotSchedule;
pub(super) use server::PieceServer;
pub(super) use stranding::Stranding;

use crate::chain::{ConsensusParams, Height};

/// The lowest snapshot that a node may take after it has executed `executed`. It may have precommitted
/// blocks up to there, and must not drop those while others could need them.
pub fn lowest_snapshot(executed: Height, params: &ConsensusParams) -> Height {
    executed.plus(params.execution_lag.into())
}

/// Whether a view that was in force at `time_ms` is too old to trust. Its validators may have left
/// since, and have nothing to lose by lying.
fn has_expired(time_ms: u64, unix_ms: u64, trust_period_s: u64) -> bool {
    unix_ms.saturating_sub(time_ms) / 1000 >= trust_period_s
}
