//! Duet is a Byzantine-fault-tolerant validator node: pipelined Tendermint, whose blocks stream
//! down latency-aware trees.

#![allow(dead_code, unused_imports)]

mod app;
mod chain;
mod cli;
mod lab;
mod node;
#[cfg(test)]
mod planted;
mod protocol;
mod sim;
mod store;
mod text;
mod topology;

#[doc(hidden)]
pub use cli::main;
