//! What a block carries for the network itself, beside the application's transactions.

use std::ops::RangeInclusive;

use borsh::{BorshDeserialize, BorshSerialize};

use super::{Evidence, FIRST_RULES, Hash, Height, NodeId, Power, SignedRequest};

pub const MAX_BLOCK_OPERATIONS: usize = 64;

/// Keeps a header, with a certificate beside it, well inside one frame.
pub const MAX_BLOCK_OPERATION_BYTES: usize = 48_000;

/// An operation is carried in the header. One that is not valid when its block executes is skipped,
/// and does not make the block invalid.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Operation {
    Evidence(Evidence),
    Request(Box<SignedRequest>),
}

/// A request to admit, reweigh or (with zero power) remove a validator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct ValidatorUpdate {
    pub id: NodeId,
    pub power: Power,
}

impl Operation {
    /// Two operations share this only if a block needs at most one of them.
    pub fn id(&self) -> Hash {
        match self {
            Self::Evidence(evidence) => {
                Hash::tagged("duet/offence/1", &(evidence.height(), evidence.offender()))
            }
            Self::Request(signed) => signed.id(),
        }
    }

    /// The heights of the blocks that should carry it.
    pub fn lifetime(&self) -> RangeInclusive<Height> {
        match self {
            Self::Evidence(evidence) => {
                evidence.height()..=evidence.height().plus(Evidence::MAX_AGE_HEIGHTS)
            }
            Self::Request(signed) => signed.after.next()..=signed.expires(),
        }
    }

    /// The first version of the rules that has it.
    pub fn rules(&self) -> u8 {
        match self {
            Self::Evidence(_) => FIRST_RULES,
            Self::Request(signed) => signed.request.rules(),
        }
    }

    pub fn encoded_bytes(&self) -> usize {
        borsh::object_length(self).unwrap_or(MAX_BLOCK_OPERATION_BYTES + 1)
    }
}

impl From<SignedRequest> for Operation {
    fn from(signed: SignedRequest) -> Self {
        Self::Request(Box::new(signed))
    }
}
