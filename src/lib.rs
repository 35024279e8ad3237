//! Duet is a Byzantine-fault-tolerant validator node: pipelined Tendermint, whose blocks stream
//! down latency-aware trees.
//!
//! To replicate a state machine of your own, implement [`app::Application`] and hand it to [`run`].
//! `examples/transfers` is a whole one.

pub mod app;
mod chain;
mod cli;
mod embed;
#[doc(hidden)]
pub mod internals;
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
pub use embed::{Error, Node, run};
