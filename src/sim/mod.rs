//! The simulated driver of the protocol: a WAN in virtual time, with faults and checkers.

mod engine;
pub mod hunt;
#[cfg(test)]
mod membership_tests;
mod model;

pub use engine::{
    Committed, Crash, Hooks, HostId, HostSpec, Lie, Outbox, Pruning, SnapshotState, Traffic, Usage,
    World, WorldSpec,
};
pub use model::Model;
