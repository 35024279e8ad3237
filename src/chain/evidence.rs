//! Proof that a validator signed two things where it may sign only one.

use borsh::{BorshDeserialize, BorshSerialize};

use super::{
    ChainId, Height, IdentitySignature, ProposalClaim, ValidatorIndex, Validators, Verifier, Vote,
};

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Evidence {
    Votes(Box<[Vote; 2]>),
    Proposals { signer: ValidatorIndex, signed: Box<[(ProposalClaim, IdentitySignature); 2]> },
}

impl Evidence {
    /// Evidence counts only in a block at most this far above the offence.
    pub const MAX_AGE_HEIGHTS: u64 = 1000;

    pub fn height(&self) -> Height {
        match self {
            Self::Votes(votes) => votes[0].subject.instance.height,
            Self::Proposals { signed, .. } => signed[0].0.instance.height,
        }
    }

    /// The offender's slot in the view at [`Self::height`].
    pub fn offender(&self) -> ValidatorIndex {
        match self {
            Self::Votes(votes) => votes[0].signer,
            Self::Proposals { signer, .. } => *signer,
        }
    }

    /// Whether the two statements conflict and the offender signed both. `validators` are those at
    /// [`Self::height`].
    pub fn holds(&self, chain: &ChainId, validators: &Validators, verifier: &dyn Verifier) -> bool {
        let Some(offender) = validators.get(self.offender()) else {
            return false;
        };
        match self {
            Self::Votes(votes) => {
                votes[0].signer == votes[1].signer
                    && votes[0].subject.conflicts_with(&votes[1].subject)
                    && votes.iter().all(|vote| {
                        let message = vote.subject.signed_bytes(chain);
                        verifier.check_aggregate(&[offender.vote_key], &message, &vote.signature)
                    })
            }
            Self::Proposals { signed, .. } => {
                let (first, second) = (signed[0].0, signed[1].0);
                (first.instance, first.round) == (second.instance, second.round)
                    && first != second
                    && signed.iter().all(|(claim, signature)| {
                        verifier.check_identity(&offender.id, &claim.signed_bytes(chain), signature)
                    })
            }
        }
    }
}
