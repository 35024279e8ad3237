//! Duet is a Byzantine-fault-tolerant validator node: pipelined Tendermint, whose blocks stream
//! down latency-aware trees.
//!
//! To replicate a state machine of your own, implement [`app::Application`] and hand it to [`run`].
//! `examples/transfers` is a whole one. The default feature `cli` adds the `duet` command and the
//! simulator, which an embedder does not need.

pub mod app;
mod chain;
#[cfg(feature = "cli")]
mod cli;
mod cpus;
mod embed;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod internals;
#[cfg(feature = "cli")]
mod lab;
mod node;
#[cfg(test)]
mod planted;
mod protocol;
#[cfg(test)]
mod seeded;
#[cfg(feature = "cli")]
mod sim;
mod store;
mod text;
mod topology;

#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::main;
pub use embed::{Error, Node, run};
