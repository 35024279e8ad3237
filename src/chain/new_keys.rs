//! The keys that are to replace a validator's.

use borsh::{BorshDeserialize, BorshSerialize};

use super::{ChainId, IdentitySignature, NodeId, Signature, Verifier, VoteKey};

/// Both sign whom they replace, so nobody can claim another's keys or copy the proof.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct NewKeys {
    /// It may stay the same.
    pub id: NodeId,
    pub vote_key: VoteKey,
    pub possession: Signature,
    by_identity: IdentitySignature,
    by_vote_key: Signature,
}

fn signed_bytes(chain: &ChainId, old: &NodeId, id: &NodeId, vote_key: &VoteKey) -> Vec<u8> {
    chain.signed_bytes("duet/new-keys/1", &(old, id, vote_key))
}

impl NewKeys {
    #[cfg(feature = "cli")]
    pub fn new(chain: &ChainId, old: &NodeId, keys: &dyn super::Signer) -> Self {
        let (id, vote_key) = (keys.id(), keys.vote_key());
        let message = signed_bytes(chain, old, &id, &vote_key);
        Self {
            id,
            vote_key,
            possession: keys.prove_possession(),
            by_identity: keys.sign_identity(&message),
            by_vote_key: keys.sign_vote(&message),
        }
    }

    pub fn agree_to_replace(&self, old: &NodeId, chain: &ChainId, verifier: &dyn Verifier) -> bool {
        let message = signed_bytes(chain, old, &self.id, &self.vote_key);
        verifier.check_identity(&self.id, &message, &self.by_identity)
            && verifier.check_possession(&self.vote_key, &self.possession)
            && verifier.check_aggregate(&[self.vote_key], &message, &self.by_vote_key)
    }
}
