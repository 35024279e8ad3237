//! The whole protocol of one node, as a pure state machine.
//!
//! A driver feeds a [`Replica`] with [`Event`]s and the time, and carries out the [`Action`]s that
//! it yields. The replica owns no socket, file, clock or thread, and never reads a block's bytes:
//! it passes handles to them around. The node and the simulator are its two drivers.
//!
//! - `consensus` holds Tendermint's rules and the pipeline, small enough to model-check.
//! - `state` holds what the replica remembers, one table to a file.
//! - `handle` holds what it does about each kind of input.

mod action;
pub mod consensus;
mod event;
mod handle;
mod message;
mod replica;
mod snapshot;
mod state;
#[cfg(test)]
mod tests;
mod time;
mod verify;
mod wire;

pub use action::{Action, BodyAction, Halt, Notice, Offence, Part, Peer, Stage, StorageAction};
pub use event::{Event, Executed, Limits, LinkId, Recovered, Setup};
pub use message::{Chunk, Control, Lane, Message, Stalled, Status, Votes};
pub use replica::{RecoveryError, Replica};
pub use snapshot::{Counters, PeerSnapshot, Snapshot};
pub use state::mempool::Refusal;
pub use state::operations::OperationRefusal;
pub use time::{Moment, Now};
pub use verify::{Job, Verdict};
pub use wire::{WIRE_VERSION, WireError, batch_limits, max_frame_bytes};
