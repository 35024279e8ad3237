//! The real driver of the protocol: threads, links, storage, RPC and metrics.

pub mod rpc;
