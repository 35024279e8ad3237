//! What a validator must remember of its own signatures.

use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

use super::{Certificate, Height, Proposal, Vote};

/// An entry of the vote log. It is durable before the signature in it leaves the node, and is
/// needed until the commit of its height is durable.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Record {
    Proposal(Proposal),
    Vote(Vote),
    /// A precommit for a block, with the prevotes that justify the lock.
    Lock {
        precommit: Vote,
        prevotes: Arc<Certificate>,
    },
    /// The key was used elsewhere, so nothing may be signed up to and including this height.
    Pause {
        until: Height,
    },
}

impl Record {
    pub fn height(&self) -> Height {
        match self {
            Self::Proposal(proposal) => proposal.header.height,
            Self::Vote(vote) | Self::Lock { precommit: vote, .. } => vote.subject.instance.height,
            Self::Pause { until } => *until,
        }
    }
}
