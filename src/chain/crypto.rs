//! Keys, signatures, and the two traits through which the protocol uses them.
//!
//! Votes are signed with BLS, so that they aggregate. Proposals and operations are signed with the
//! node's Ed25519 identity, which is some thirty times cheaper to check on each hop.

use super::NodeId;
use super::ids::byte_string;

byte_string! {
    /// A BLS12-381 public key: a compressed point of G1.
    VoteKey[48]
}
byte_string! {
    /// A BLS12-381 signature, or an aggregate of several: a compressed point of G2.
    Signature[96]
}
byte_string! {
    /// An Ed25519 signature.
    IdentitySignature[64]
}

/// One node's secret keys.
pub trait Signer: Send + Sync {
    fn id(&self) -> NodeId;
    fn vote_key(&self) -> VoteKey;
    #[cfg(feature = "cli")]
    fn prove_possession(&self) -> Signature;
    fn sign_vote(&self, message: &[u8]) -> Signature;
    fn sign_identity(&self, message: &[u8]) -> IdentitySignature;
}

/// Signature arithmetic. Every method is a pure function of its arguments.
pub trait Verifier: Send + Sync {
    fn check_identity(&self, id: &NodeId, message: &[u8], signature: &IdentitySignature) -> bool;

    /// Also refuses a key that is off the curve, outside the subgroup or the point at infinity.
    fn check_possession(&self, key: &VoteKey, proof: &Signature) -> bool;

    /// The sum of `signatures`, or `None` if there are none or one is no point of the curve.
    fn aggregate(&self, signatures: &[Signature]) -> Option<Signature>;

    /// Whether `signature` is the sum of the signatures of `keys` on `message`. Each key must have
    /// passed [`Self::check_possession`].
    fn check_aggregate(&self, keys: &[VoteKey], message: &[u8], signature: &Signature) -> bool;

    /// Whether every signature is valid by itself, at the cost of about one check. A valid sum
    /// does not show that: two errors can cancel.
    fn check_each(&self, signed: &[(VoteKey, Signature)], message: &[u8]) -> bool;
}
