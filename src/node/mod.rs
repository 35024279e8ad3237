//! The real driver of the protocol: threads, links, storage, execution, RPC and metrics.

mod backend;
mod checker;
pub mod config;
mod descriptors;
mod driver;
mod ending;
mod execution;
mod handle;
mod handover;
mod health;
mod home;
mod inbox;
mod joining;
mod layout;
mod link;
mod logs;
mod metrics;
mod pending;
mod process;
mod published;
mod queue;
pub mod rpc;
mod shard;
mod snapshots;
mod start;
pub mod storage;
mod supervisor;
mod tcp;
mod tx_tree;
mod watchdog;
mod workers;

pub use config::Config;
#[cfg(feature = "cli")]
pub use config::{AppKind, PeerAddress, Wan};
pub use handle::{Handle, SubmitError};
pub use home::{Home, HomeLock};
#[cfg(feature = "cli")]
pub use home::{MAX_APP_STATE_BYTES, has_seat};
#[cfg(feature = "cli")]
pub use process::end_soon;
pub use process::run;
pub use start::Prepared;
pub use supervisor::Node;
