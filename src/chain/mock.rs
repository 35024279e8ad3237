//! Signatures for simulations: the size and the algebra of the real ones, and no security.
//!
//! A signature is a number derived from the key and the message, and an aggregate is a sum. So a
//! missing, doubled or altered signature spoils an aggregate just as it does with BLS.

use super::{Hash, IdentitySignature, NodeId, Signature, Signer, Verifier, VoteKey};

/// The mock [`Verifier`].
pub struct MockVerifier;

/// The mock keys with the given number.
pub struct MockKeys(pub u64);

fn word(bytes: &[u8]) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|i| bytes[i]))
}

fn widen<const LEN: usize>(word: u64) -> [u8; LEN] {
    let mut bytes = [0; LEN];
    bytes[..8].copy_from_slice(&word.to_le_bytes());
    bytes
}

fn digest(message: &[u8]) -> u64 {
    word(&Hash::of(message).0) | 1
}

fn sign<const LEN: usize>(key: &[u8], digest: u64) -> [u8; LEN] {
    widen(word(key).wrapping_mul(digest))
}

impl Signer for MockKeys {
    fn id(&self) -> NodeId {
        NodeId(Hash::tagged("stand-in identity", &self.0).0)
    }

    fn vote_key(&self) -> VoteKey {
        VoteKey(widen(word(&self.id().0[8..]) | 1))
    }

    fn prove_possession(&self) -> Signature {
        self.sign_vote(&self.vote_key().0)
    }

    fn sign_vote(&self, message: &[u8]) -> Signature {
        Signature(sign(&self.vote_key().0, digest(message)))
    }

    fn sign_identity(&self, message: &[u8]) -> IdentitySignature {
        IdentitySignature(sign(&self.id().0, digest(message)))
    }
}

impl Verifier for MockVerifier {
    fn check_identity(&self, id: &NodeId, message: &[u8], signature: &IdentitySignature) -> bool {
        signature.0 == sign(&id.0, digest(message))
    }

    fn check_possession(&self, key: &VoteKey, proof: &Signature) -> bool {
        word(&key.0) != 0 && self.check_aggregate(&[*key], &key.0, proof)
    }

    fn aggregate(&self, signatures: &[Signature]) -> Option<Signature> {
        let sum =
            signatures.iter().map(|signature| word(&signature.0)).reduce(u64::wrapping_add)?;
        Some(Signature(widen(sum)))
    }

    fn check_aggregate(&self, keys: &[VoteKey], message: &[u8], signature: &Signature) -> bool {
        let key = keys.iter().map(|key| word(&key.0)).reduce(u64::wrapping_add);
        key.is_some_and(|key| signature.0 == sign(&key.to_le_bytes(), digest(message)))
    }

    fn check_each(&self, signed: &[(VoteKey, Signature)], message: &[u8]) -> bool {
        let digest = digest(message);
        signed.iter().all(|(key, signature)| signature.0 == sign(&key.0, digest))
    }
}
