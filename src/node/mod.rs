//! The real driver of the protocol: threads, links, storage, RPC and metrics.

pub mod config;
mod home;
mod queue;
pub mod rpc;
mod shard;
pub mod storage;

pub use config::{AppKind, Config, PeerAddress, Wan};
pub use home::{Home, HomeLock, read_genesis};
