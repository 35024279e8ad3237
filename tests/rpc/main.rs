//! The HTTP interface of real nodes, seen through plain sockets.

mod bulk;
mod client;
#[path = "../common/mod.rs"]
mod common;
mod json_rpc;
mod limits;
mod websocket;

use common::Network;

/// A chain of one running validator.
fn lone_node(flags: &[&str]) -> Network {
    let mut network =
        Network::with(1, &[flags, &["--config", "rpc.commit_timeout_ms=80000"]].concat());
    network.start(0);
    network
}

/// Node 0 runs, but nothing commits until node 1 is started.
fn stalled_node(flags: &[&str]) -> Network {
    let mut network = Network::with(2, flags);
    network.start(0);
    network
}
