//! What a validator tells all others about how blocks reach it.

use borsh::{BorshDeserialize, BorshSerialize};

use super::{Bitmap, ChainId, Height, IdentitySignature, ValidatorIndex};

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Complaint {
    /// The author's head, which dates the complaint and names its view.
    pub height: Height,
    pub author: ValidatorIndex,
    /// Whether the author's own lines are too slow for the chain.
    pub overloaded: bool,
    /// The neighbours that hold chunks back from it.
    pub late_relays: Bitmap,
}

impl Complaint {
    pub fn signed_bytes(&self, chain: &ChainId) -> Vec<u8> {
        chain.signed_bytes("duet/complaint/1", self)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct SignedComplaint {
    pub complaint: Complaint,
    pub signature: IdentitySignature,
}
