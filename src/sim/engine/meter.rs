//! Mock signatures that are charged the CPU time of real ones.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::{Nanos, from_us};
use crate::chain::{
    IdentitySignature, MockKeys, MockVerifier, NodeId, Signature, Signer, Verifier, VoteKey,
};
use crate::sim::Model;

/// One for the whole world, which reads it after each call that may have used it.
pub struct Meter {
    model: Model,
    owed: AtomicU64,
}

pub struct MeteredKeys {
    pub keys: MockKeys,
    pub id: NodeId,
    pub meter: Arc<Meter>,
}

impl Meter {
    pub fn new(model: Model) -> Self {
        Self { model, owed: AtomicU64::new(0) }
    }

    /// The time charged since the last call.
    pub fn take(&self) -> Nanos {
        let owed = self.owed.load(Ordering::Relaxed);
        self.owed.store(0, Ordering::Relaxed);
        owed
    }

    fn charge_us(&self, us: f64) {
        self.owed.fetch_add(from_us(us), Ordering::Relaxed);
    }
}

impl Signer for MeteredKeys {
    fn id(&self) -> NodeId {
        self.id
    }

    fn vote_key(&self) -> VoteKey {
        self.keys.vote_key()
    }

    fn prove_possession(&self) -> Signature {
        self.keys.prove_possession()
    }

    fn sign_vote(&self, message: &[u8]) -> Signature {
        self.meter.charge_us(self.meter.model.bls_sign_us);
        self.keys.sign_vote(message)
    }

    fn sign_identity(&self, message: &[u8]) -> IdentitySignature {
        self.meter.charge_us(self.meter.model.ed25519_sign_us);
        self.keys.sign_identity(message)
    }
}

impl Verifier for Meter {
    fn check_identity(&self, id: &NodeId, message: &[u8], signature: &IdentitySignature) -> bool {
        self.charge_us(self.model.ed25519_check_us);
        MockVerifier.check_identity(id, message, signature)
    }

    fn check_possession(&self, key: &VoteKey, proof: &Signature) -> bool {
        self.charge_us(self.model.bls_check_us);
        MockVerifier.check_possession(key, proof)
    }

    fn aggregate(&self, signatures: &[Signature]) -> Option<Signature> {
        self.charge_us(self.model.bls_add_signature_us * signatures.len() as f64);
        MockVerifier.aggregate(signatures)
    }

    fn check_aggregate(&self, keys: &[VoteKey], message: &[u8], signature: &Signature) -> bool {
        self.charge_us(self.model.bls_check_us + self.model.bls_add_key_us * keys.len() as f64);
        MockVerifier.check_aggregate(keys, message, signature)
    }

    fn check_each(&self, signed: &[(VoteKey, Signature)], message: &[u8]) -> bool {
        self.charge_us(self.model.bls_check_us + self.model.bls_weigh_us * signed.len() as f64);
        MockVerifier.check_each(signed, message)
    }
}
