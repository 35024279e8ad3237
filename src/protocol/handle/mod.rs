//! What a replica does about each kind of input.

mod blocks;
mod commit;
mod dispatch;
mod forwarding;
mod links;
mod measuring;
mod operations;
mod proposals;
mod proposing;
mod recovery;
mod relay;
mod repair;
mod rounds;
mod serving;
mod skipping;
mod stall;
mod sync;
mod verdicts;
mod vote_routing;
mod votes;

pub(super) use proposing::Building;
pub(super) use sync::Sync;

/// What a message costs to handle, in µs of CPU time, for each peer's budget of work.
mod cost {
    pub const LOOKUP: u64 = 100;
    pub const IDENTITY_CHECK: u64 = 100;
    pub const PAIRING_CHECK: u64 = 1500;
    pub const WEIGHTED_VOTE: u64 = 150;
}

/// Whether a message has been dealt with, or is to be offered again once the replica has moved on.
#[must_use]
#[derive(PartialEq, Eq)]
enum Outcome {
    Done,
    TooEarly,
}
