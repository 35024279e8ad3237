//! Votes, and the certificates that they add up to.

use std::ops::Deref;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

use super::{
    Bitmap, BlockId, ChainId, Height, Round, Signature, ValidatorIndex, Validators, Verifier,
};

/// The name of a Tendermint instance: the height to decide, and the block to build on.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
)]
pub struct InstanceId {
    pub height: Height,
    pub parent: BlockId,
}

impl InstanceId {
    /// The instance that builds on `block`, if this one decides it.
    pub fn after(self, block: BlockId) -> Self {
        Self { height: self.height.next(), parent: block }
    }
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
)]
pub enum VoteKind {
    Prevote,
    Precommit,
}

/// What a vote says. All who agree sign the same bytes, so their signatures aggregate.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
)]
pub struct Subject {
    pub instance: InstanceId,
    pub round: Round,
    pub kind: VoteKind,
    /// `None` is a vote for nil.
    pub block: Option<BlockId>,
}

impl Subject {
    pub fn signed_bytes(&self, chain: &ChainId) -> Vec<u8> {
        chain.signed_bytes("duet/vote/1", self)
    }

    /// Whether one validator may sign at most one of the two.
    pub fn conflicts_with(&self, other: &Self) -> bool {
        (self.instance, self.round, self.kind) == (other.instance, other.round, other.kind)
            && self.block != other.block
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Vote {
    pub subject: Subject,
    pub signer: ValidatorIndex,
    pub signature: Signature,
}

/// A claim that a quorum signed `subject`. See [`Certified`] for one that was checked.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Certificate {
    pub subject: Subject,
    pub signers: Bitmap,
    pub signature: Signature,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CertificateError {
    #[error("its signer {0} is not a validator at that height")]
    UnknownSigner(ValidatorIndex),
    #[error("its signers hold no more than two thirds of the power")]
    NoQuorum,
    #[error("its signature does not match its signers")]
    BadSignature,
}

impl Certificate {
    /// Checks the claim against the validators at its height.
    pub fn check(
        self,
        chain: &ChainId,
        validators: &Validators,
        verifier: &dyn Verifier,
    ) -> Result<Certified, CertificateError> {
        let keys = self
            .signers
            .iter()
            .map(|index| {
                validators
                    .get(index)
                    .map(|v| v.vote_key)
                    .ok_or(CertificateError::UnknownSigner(index))
            })
            .collect::<Result<Vec<_>, _>>()?;
        if !validators.is_quorum(validators.power_of(&self.signers)) {
            return Err(CertificateError::NoQuorum);
        }
        if !verifier.check_aggregate(&keys, &self.subject.signed_bytes(chain), &self.signature) {
            return Err(CertificateError::BadSignature);
        }
        Ok(Certified(Arc::new(self)))
    }
}

/// A certificate that has passed [`Certificate::check`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Certified(Arc<Certificate>);

impl Certified {
    pub fn certificate(&self) -> Arc<Certificate> {
        Arc::clone(&self.0)
    }
}

impl Deref for Certified {
    type Target = Certificate;

    fn deref(&self) -> &Certificate {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chain::{Bls, Keys, Power, Signer, Validator};

    fn check(signed_by: &[usize], claimed: &[u16]) -> Result<Certified, CertificateError> {
        let (bls, chain) = (Bls::default(), ChainId("test".into()));
        let keys: Vec<_> = (1..=4).map(|i| Keys::from_seeds([i; 32], [i; 32]).unwrap()).collect();
        let slot = |keys: &Keys| {
            Some(Validator { id: keys.id(), vote_key: keys.vote_key(), power: Power(1) })
        };
        let subject = Subject {
            instance: InstanceId { height: Height(1), parent: BlockId([0; 32]) },
            round: Round::FIRST,
            kind: VoteKind::Precommit,
            block: Some(BlockId([1; 32])),
        };
        let signatures: Vec<_> =
            signed_by.iter().map(|&i| keys[i].sign_vote(&subject.signed_bytes(&chain))).collect();
        let certificate = Certificate {
            subject,
            signers: claimed.iter().copied().map(ValidatorIndex).collect(),
            signature: bls.aggregate(&signatures).unwrap(),
        };
        certificate.check(&chain, &Validators::new(keys.iter().map(slot).collect()), &bls)
    }

    #[test]
    fn a_certificate_needs_a_quorum_of_known_signers() {
        assert!(check(&[0, 1, 3], &[0, 1, 3]).is_ok());
        assert_eq!(check(&[0, 1], &[0, 1]), Err(CertificateError::NoQuorum));
        assert_eq!(
            check(&[0, 1, 3], &[0, 1, 3, 9]),
            Err(CertificateError::UnknownSigner(ValidatorIndex(9)))
        );
    }

    #[test]
    fn a_signer_never_counts_twice() {
        assert_eq!(check(&[0, 1, 1], &[0, 1, 1]), Err(CertificateError::NoQuorum));
        assert_eq!(check(&[0, 1, 1], &[0, 1, 2]), Err(CertificateError::BadSignature));
    }
}
