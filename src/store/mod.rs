//! What a node keeps on disk: four append-only logs, each a folder of segments.
//!
//! | log | holds | durable before |
//! |---|---|---|
//! | [`BodyLog`] | every block that was received, committed or not | the node precommits the block |
//! | [`CommitLog`] | each height's header, certificate and results | the application commits the height |
//! | [`VoteLog`] | this node's own signatures | the signature leaves the node |
//! | [`IdLog`] | the transaction ids of the duplicate window | the bodies behind them are dropped |
//!
//! A segment is named after a height, and every earlier segment holds only lower heights. That one
//! rule finds a height's segment and tells when a segment may go. Each log has one writer, and any
//! error ends it: after a failed write or sync, only reopening tells what the disk holds.

mod bodies;
mod clear;
mod commits;
mod disk;
mod error;
mod frames;
#[cfg(test)]
mod frames_tests;
mod ids;
mod log;
mod redo;
#[cfg(test)]
pub mod test_disk;
mod votes;

#[cfg(feature = "cli")]
pub use bodies::WRITE_PIECE_BYTES;
pub use bodies::{Bodies, BodyLog, Stored};
#[cfg(feature = "cli")]
pub use clear::LOST_AND_FOUND;
pub use clear::clear;
pub use commits::{Commit, CommitLog, CommitSegment, Commits};
pub use disk::{Disk, OsDisk};
pub use error::StoreError;
pub use ids::IdLog;
pub use log::{Catalog, Root};
#[cfg(feature = "cli")]
pub use log::{Folder, Log};
pub use redo::Redo;
pub use votes::VoteLog;
