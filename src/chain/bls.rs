//! The real signatures: BLS12-381 (`min_pk`, proof of possession) and Ed25519.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};

use blst::{BLST_ERROR, min_pk};
use libp2p_identity::ed25519;

use super::{
    Hash, IdentitySignature, MAX_VALIDATORS, NodeId, Signature, Signer, Verifier, VoteKey, pairing,
};

const POSSESSION_SUITE: &[u8] = b"BLS_POP_BLS12381G2_XMD:SHA-256_SSWU_RO_POP_";

/// The size of the weights that keep errors from cancelling in [`Verifier::check_each`].
const WEIGHT_BITS: usize = 128;

#[derive(Debug, thiserror::Error)]
#[error("the {0} secret is not a valid key")]
pub struct KeyError(&'static str);

/// A node's two secret keys.
pub struct Keys {
    identity: ed25519::Keypair,
    vote: min_pk::SecretKey,
}

impl Keys {
    /// `identity` is an Ed25519 seed, and `vote` the input to the BLS key generation. Any 32
    /// uniformly random bytes do for either.
    pub fn from_seeds(identity: [u8; 32], vote: [u8; 32]) -> Result<Self, KeyError> {
        let identity =
            ed25519::SecretKey::try_from_bytes(identity).map_err(|_| KeyError("Ed25519"))?;
        let vote = min_pk::SecretKey::key_gen(&vote, &[]).map_err(|_| KeyError("BLS"))?;
        Ok(Self { identity: identity.into(), vote })
    }
}

impl Signer for Keys {
    fn id(&self) -> NodeId {
        NodeId(self.identity.public().to_bytes())
    }

    fn vote_key(&self) -> VoteKey {
        VoteKey(self.vote.sk_to_pk().compress())
    }

    #[cfg(feature = "cli")]
    fn prove_possession(&self) -> Signature {
        Signature(self.vote.sign(&self.vote_key().0, POSSESSION_SUITE, &[]).compress())
    }

    fn sign_vote(&self, message: &[u8]) -> Signature {
        Signature(pairing::sign(&self.vote, message).compress())
    }

    fn sign_identity(&self, message: &[u8]) -> IdentitySignature {
        let signature = self.identity.sign(message);
        IdentitySignature(std::array::from_fn(|i| signature[i]))
    }
}

/// The real [`Verifier`].
#[derive(Default)]
pub struct Bls {
    /// Decompressing a quorum's keys would cost more than the check itself.
    points: Mutex<HashMap<VoteKey, min_pk::PublicKey>>,
}

impl Bls {
    fn points(&self, keys: impl Iterator<Item = VoteKey>) -> Option<Vec<min_pk::PublicKey>> {
        let mut cache = self.points.lock().unwrap_or_else(PoisonError::into_inner);
        if cache.len() > 4 * MAX_VALIDATORS {
            cache.clear();
        }
        keys.map(|key| {
            if let Some(point) = cache.get(&key) {
                return Some(*point);
            }
            let point = min_pk::PublicKey::key_validate(&key.0).ok()?;
            cache.insert(key, point);
            Some(point)
        })
        .collect()
    }

    fn check_weighted_sum(&self, signed: &[(VoteKey, Signature)], message: &[u8]) -> Option<bool> {
        let keys = self.points(signed.iter().map(|(key, _)| *key))?;
        let signatures = points_of(signed.iter().map(|(_, signature)| signature))?;
        // The weights depend on every signature, so nobody can pick errors that cancel under them.
        let mut weights = vec![0; signed.len() * WEIGHT_BITS / 8];
        let seed = Hash::tagged("duet/weights/1", &(signed, message));
        blake3::Hasher::new_keyed(&seed.0).finalize_xof().fill(&mut weights);
        let key = min_pk::AggregatePublicKey::aggregate_with_randomness(
            &keys,
            &weights,
            WEIGHT_BITS,
            false,
        )
        .ok()?;
        let sum = min_pk::AggregateSignature::aggregate_with_randomness(
            &signatures,
            &weights,
            WEIGHT_BITS,
            true,
        )
        .ok()?;
        Some(pairing::verify(key.to_public_key(), message, sum.to_signature()))
    }
}

fn points_of<'a>(
    signatures: impl Iterator<Item = &'a Signature>,
) -> Option<Vec<min_pk::Signature>> {
    signatures.map(|signature| min_pk::Signature::uncompress(&signature.0).ok()).collect()
}

impl Verifier for Bls {
    fn check_identity(&self, id: &NodeId, message: &[u8], signature: &IdentitySignature) -> bool {
        ed25519::PublicKey::try_from_bytes(&id.0).is_ok_and(|key| key.verify(message, &signature.0))
    }

    fn check_possession(&self, key: &VoteKey, proof: &Signature) -> bool {
        let (Ok(point), Ok(proof)) =
            (min_pk::PublicKey::key_validate(&key.0), min_pk::Signature::uncompress(&proof.0))
        else {
            return false;
        };
        proof.verify(true, &key.0, POSSESSION_SUITE, &[], &point, false) == BLST_ERROR::BLST_SUCCESS
    }

    fn aggregate(&self, signatures: &[Signature]) -> Option<Signature> {
        let points = points_of(signatures.iter())?;
        let sum = min_pk::AggregateSignature::aggregate(&points.iter().collect::<Vec<_>>(), false)
            .ok()?;
        Some(Signature(sum.to_signature().compress()))
    }

    fn check_aggregate(&self, keys: &[VoteKey], message: &[u8], signature: &Signature) -> bool {
        let (Some(keys), Ok(signature)) =
            (self.points(keys.iter().copied()), min_pk::Signature::uncompress(&signature.0))
        else {
            return false;
        };
        min_pk::AggregatePublicKey::aggregate(&keys.iter().collect::<Vec<_>>(), false)
            .is_ok_and(|key| pairing::verify(key.to_public_key(), message, signature))
    }

    fn check_each(&self, signed: &[(VoteKey, Signature)], message: &[u8]) -> bool {
        match signed {
            [] => true,
            [(key, signature)] => self.check_aggregate(&[*key], message, signature),
            _ => self.check_weighted_sum(signed, message) == Some(true),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(seed: u8) -> Keys {
        Keys::from_seeds([seed; 32], [seed; 32]).unwrap()
    }

    #[test]
    fn an_aggregate_checks_only_against_its_signers_and_message() {
        let (bls, a, b) = (Bls::default(), keys(1), keys(2));
        let sum = bls.aggregate(&[a.sign_vote(b"m"), b.sign_vote(b"m")]).unwrap();
        assert!(bls.check_aggregate(&[a.vote_key(), b.vote_key()], b"m", &sum));
        assert!(!bls.check_aggregate(&[a.vote_key(), b.vote_key()], b"n", &sum));
        assert!(!bls.check_aggregate(&[a.vote_key()], b"m", &sum));
        assert!(!bls.check_aggregate(&[], b"m", &sum));
    }

    #[test]
    fn errors_that_cancel_in_a_sum_are_found_one_by_one() {
        let (bls, a, b) = (Bls::default(), keys(1), keys(2));
        let (of_a, of_b) = (a.sign_vote(b"m"), b.sign_vote(b"m"));
        assert!(bls.check_each(&[(a.vote_key(), of_a), (b.vote_key(), of_b)], b"m"));
        assert!(!bls.check_each(&[(a.vote_key(), of_b), (b.vote_key(), of_a)], b"m"));
    }

    #[test]
    fn possession_needs_the_keys_own_proof() {
        let (bls, a, b) = (Bls::default(), keys(1), keys(2));
        assert!(bls.check_possession(&a.vote_key(), &a.prove_possession()));
        assert!(!bls.check_possession(&a.vote_key(), &b.prove_possession()));
        assert!(!bls.check_possession(&a.vote_key(), &a.sign_vote(&a.vote_key().0)));
    }

    #[test]
    fn the_point_at_infinity_is_no_key() {
        let (mut key, mut proof) = ([0; 48], [0; 96]);
        (key[0], proof[0]) = (0xc0, 0xc0);
        assert!(!Bls::default().check_possession(&VoteKey(key), &Signature(proof)));
    }

    #[test]
    fn an_identity_signature_binds_its_message() {
        let (bls, a) = (Bls::default(), keys(1));
        assert!(bls.check_identity(&a.id(), b"m", &a.sign_identity(b"m")));
        assert!(!bls.check_identity(&a.id(), b"n", &a.sign_identity(b"m")));
    }
}
