//! Transaction ids, by Duet's own code, so that both systems pay the same for them.

#[path = "../../../src/chain/tx_ids.rs"]
mod tx_ids;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TxId(pub [u8; 16]);

struct Hash([u8; 32]);

impl Hash {
    fn halved(self) -> [u8; 16] {
        std::array::from_fn(|i| self.0[i])
    }
}

impl TxId {
    fn of(tx: &[u8]) -> Self {
        Self(Hash(blake3::hash(tx).into()).halved())
    }
}
