//! Batches that a node without a vote hands to a peer, for that peer to get committed.
//!
//! Anyone can send one, so the receiver gives it to the application's check like a client's, and
//! the replica sees only what passed. Nothing is sent back. The sender's replica knows its batch in
//! a block by the batch id, which changes if a transaction is taken out, so the sender follows its
//! batches by their transactions too. The replica does that itself for the batch in which it keeps the
//! order of broadcast transactions.
//!
//! Both ends run on the RPC shard.

mod fair_queue;
mod outstanding;
mod receiving;
mod sending;

pub use receiving::{receive, route};
pub use sending::follow;
