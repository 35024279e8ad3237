//! Transaction ids and the duplicate window, by Duet's own code, so that both systems pay the same.

#[allow(dead_code, reason = "the harness only admits")]
#[path = "../../../src/node/execution/duplicates.rs"]
pub mod duplicates;
#[path = "../../../src/chain/tx_ids.rs"]
mod tx_ids;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct TxId(pub [u8; 16]);

struct Hash([u8; 32]);

impl Hash {
    fn halved(self) -> [u8; 16] {
        std::array::from_fn(|i| self.0[i])
    }
}

impl TxId {
    #[cfg(test)]
    const BLANK: Self = Self([0; 16]);

    fn of(tx: &[u8]) -> Self {
        Self(Hash(blake3::hash(tx).into()).halved())
    }
}
