//! A discrete-event driver of [`Replica`](crate::protocol::Replica)s.
//!
//! A [`World`] holds hosts, the links between them, and an agenda of what happens next. Each
//! interface, disk and shard is a first-come-first-served [`Server`](server::Server), so a piece of
//! work costs one addition, and its end is known as soon as it is queued.

mod agenda;
mod application;
mod core;
mod faults;
mod hooks;
mod host;
mod joining;
mod links;
mod meter;
mod payloads;
mod server;
mod snapshots;
mod storage;
mod tcp;
#[cfg(test)]
mod tests;
mod transport;
mod usage;
mod world;

use std::time::Duration;

pub use faults::Crash;
pub use hooks::{Hooks, Outbox};
pub use host::{Committed, HostId, HostSpec};
pub use snapshots::{Lie, Pruning, SnapshotState};
pub use usage::{Traffic, Usage};
pub use world::{World, WorldSpec};

/// Virtual time since the world began, or a span of it.
type Nanos = u64;

fn nanos(span: Duration) -> Nanos {
    u64::try_from(span.as_nanos()).unwrap_or(u64::MAX / 2)
}

fn from_us(us: f64) -> Nanos {
    (us * 1000.0) as Nanos
}

fn per_byte(bytes: usize, ns_per_byte: f64) -> Nanos {
    (bytes as f64 * ns_per_byte) as Nanos
}

fn ns_per_byte(mbit_s: f64) -> f64 {
    8000.0 / mbit_s
}
