//! The whole protocol of one node, as a pure state machine.
//!
//! A driver feeds a [`Replica`] with [`Event`]s and the time, and carries out the [`Action`]s that
//! it yields. The replica owns no socket, file, clock or thread, and never reads a block's bytes:
//! it passes handles to them around. The node and the simulator are its two drivers.
//!
//! The state is divided among components, one to a module. A component's fields are private. It
//! reads the [`context`], may query other components, and writes only to itself and to the
//! [`outbox`]: actions for the driver, and signals that [`replica`] routes to other components.
//!
//! | component | owns |
//! |---|---|
//! | [`consensus`] | Tendermint's rounds, steps and locks, and the pipeline |
//! | [`signing`] | the keys, and the record of all that they have signed |
//! | [`timeouts`] | when a round's steps expire, and which proposers waste turns |
//! | [`peers`] | the live links |
//! | [`blocks`] | proposals, headers and bodies |
//! | [`dissemination`] | each block's chunks: where they come from and who gets them |
//! | [`votes`] | votes, certificates, and who has been voting |
//! | [`vote_router`] | which neighbour relays whose votes |
//! | [`transactions`] | the mempool, and forwarding to proposers |
//! | [`proposer`] | when this node proposes, and what |
//! | [`sync`] | catching up |
//! | [`serving`] | peers' requests for blocks |
//! | [`state_sync`] | snapshots: their vouchers, peers' requests for them, and when one is needed |
//! | [`operations`] | membership requests and evidence that wait for a block |
//! | [`latency`] | when to report measured round trips |
//! | [`divergence`] | which differences between applications have been reported |
//! | [`diagnosis`] | how long each wait has lasted, and how the clocks compare |

mod action;
mod blocks;
mod budget;
mod capacity;
mod complaints;
pub mod consensus;
mod context;
mod diagnosis;
mod dissemination;
mod divergence;
mod event;
mod latency;
mod message;
mod operations;
mod outbox;
mod pace;
mod peers;
mod penalties;
mod proposer;
mod quantile;
mod replica;
mod rules;
mod serving;
mod signing;
mod snapshot;
pub mod state_sync;
mod sync;
#[cfg(test)]
mod tests;
mod time;
mod timeouts;
mod transactions;
mod verify;
mod vote_router;
mod votes;
mod wire;

pub use action::{
    Action, BodyAction, DropReason, Halt, Notice, Offence, Part, Peer, Stage, StorageAction,
};
pub use diagnosis::{Problem, Wait};
pub use event::{DEPARTURE_PERIOD, Event, Executed, Limits, LinkId, Recovered, Setup};
pub use message::{Chunk, Control, Divergence, Lane, Message, Queueing, Stalled, Status, Votes};
pub use operations::OperationRefusal;
#[cfg(feature = "cli")]
pub use replica::RecoveryError;
pub use replica::Replica;
pub use snapshot::{Counters, PeerSnapshot, RoundState, Snapshot};
pub use time::{Moment, Now};
pub use transactions::Refusal;
pub use verify::{Job, Verdict};
pub use wire::{WIRE_VERSION, WireError, batch_limits, max_frame_bytes};
