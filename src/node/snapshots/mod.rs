//! Snapshots on disk: making them, keeping the last few, and reading them for peers.
//!
//! `protocol::state_sync` decides when one is due and who is served. `joining` fetches and restores one.

mod contents;
mod file;
mod making;
mod serving;
mod shelf;

pub use contents::NodeState;
pub use file::{PieceFile, SnapshotFile};
pub use making::{Capture, SnapshotPolicy, Snapshotter, make_snapshots};
pub use serving::serve_snapshots;
pub use shelf::{Shelf, folder};
