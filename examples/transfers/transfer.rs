//! The one kind of transaction: a signed order to move money.

use borsh::{BorshDeserialize, BorshSerialize};
use libp2p_identity::ed25519::{Keypair, PublicKey};

/// An Ed25519 public key.
pub type AccountId = [u8; 32];

#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
pub struct Transfer {
    pub from: AccountId,
    pub to: AccountId,
    pub amount: u64,
    /// How many transfers of `from` have executed before this one. The node's duplicate window is
    /// finite, so this is what keeps an old transfer from being played again.
    pub nonce: u64,
    /// Any number. The node skips bytes that it has just seen, even if they failed, so a second try
    /// needs another salt.
    pub salt: u64,
}

impl Transfer {
    /// The chain id keeps a transfer from being valid on another network.
    fn signed_bytes(&self, chain_id: &str) -> Vec<u8> {
        borsh::to_vec(&("transfers/1", chain_id, self)).expect("writing to memory cannot fail")
    }

    /// The transaction: the transfer, then its signature.
    pub fn sign(&self, chain_id: &str, key: &Keypair) -> Vec<u8> {
        let mut tx = borsh::to_vec(self).expect("writing to memory cannot fail");
        tx.extend(key.sign(&self.signed_bytes(chain_id)));
        tx
    }

    /// `None` unless `tx` is a transfer that its sender has signed.
    pub fn open(tx: &[u8], chain_id: &str) -> Option<Self> {
        let (transfer, signature): (Self, [u8; 64]) = borsh::from_slice(tx).ok()?;
        let key = PublicKey::try_from_bytes(&transfer.from).ok()?;
        key.verify(&transfer.signed_bytes(chain_id), &signature).then_some(transfer)
    }
}
