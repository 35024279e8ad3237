//! A proposer's signed offer of a block for one round.

use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

use super::{
    BlockId, Certificate, ChainId, Header, IdentitySignature, InstanceId, Round, Subject, VoteKind,
};

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Proposal {
    pub header: Arc<Header>,
    pub round: Round,
    /// For a block that is proposed again: the prevotes that it won in an earlier round. Carrying
    /// them lets a single node that remembers its lock convince the others.
    pub justification: Option<Arc<Certificate>>,
    pub signature: IdentitySignature,
}

/// What a proposer signs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct ProposalClaim {
    pub instance: InstanceId,
    pub round: Round,
    pub block: BlockId,
    pub valid_round: Option<Round>,
}

impl ProposalClaim {
    pub fn signed_bytes(&self, chain: &ChainId) -> Vec<u8> {
        chain.signed_bytes("duet/proposal/1", self)
    }
}

impl Proposal {
    pub fn claim(&self) -> ProposalClaim {
        ProposalClaim {
            instance: self.header.instance(),
            round: self.round,
            block: self.header.id(),
            valid_round: self.justification.as_ref().map(|prevotes| prevotes.subject.round),
        }
    }

    /// Whether the justification, if any, speaks of this block and of an earlier round.
    pub fn justification_fits(&self) -> bool {
        self.justification.as_ref().is_none_or(|prevotes| {
            let Subject { instance, round, kind, block } = prevotes.subject;
            instance == self.header.instance()
                && round < self.round
                && kind == VoteKind::Prevote
                && block == Some(self.header.id())
        })
    }
}
