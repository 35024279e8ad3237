//! What a block carries for the network itself, beside the application's transactions.

use borsh::{BorshDeserialize, BorshSerialize};

use super::{Evidence, NodeId, Power};

pub const MAX_BLOCK_OPERATIONS: usize = 64;

/// An operation rides in the header. One that does not hold when its block executes is skipped,
/// and does not make the block invalid.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Operation {
    Evidence(Evidence),
}

/// The application's wish to admit, reweigh or (with zero power) remove a validator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct ValidatorUpdate {
    pub id: NodeId,
    pub power: Power,
}
