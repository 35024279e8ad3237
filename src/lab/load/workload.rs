//! The transactions that the generator makes.

use std::io::Write;
use std::ops::Range;

/// Room for the longest key, the run's nonce and the transaction's number.
pub const MIN_TX_BYTES: u64 = 32;
pub const MAX_KEYS: u64 = 100_000_000;

/// Transaction n is `load/<n mod keys>=`, a nonce, n, and random bytes. So all are distinct, within
/// a run and between runs, none compresses, and the application's state stays bounded.
#[derive(Clone, Copy, Debug)]
pub struct Workload {
    pub tx_bytes: usize,
    pub keys: u64,
    pub nonce: u64,
}

impl Workload {
    /// Makes `body` the bulk submission of the transactions with these numbers.
    pub fn fill(&self, body: &mut Vec<u8>, numbers: Range<u64>) {
        let stride = 4 + self.tx_bytes;
        body.resize(stride * (numbers.end - numbers.start) as usize, 0);
        let mut rng = fastrand::Rng::with_seed(self.nonce ^ numbers.start);
        for (number, mut slot) in numbers.zip(body.chunks_exact_mut(stride)) {
            slot.write_all(&(self.tx_bytes as u32).to_le_bytes())
                .and_then(|()| write!(slot, "load/{}=", number % self.keys))
                .and_then(|()| slot.write_all(&self.nonce.to_le_bytes()))
                .and_then(|()| slot.write_all(&number.to_le_bytes()))
                .expect("a transaction has at least MIN_TX_BYTES");
            rng.fill(slot);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::node::rpc::bulk::append_tx;

    #[test]
    fn transactions_are_distinct_random_and_within_the_key_space() {
        let (mut body, mut rebuilt) = (Vec::new(), Vec::new());
        Workload { tx_bytes: 1000, keys: 7, nonce: 1 }.fill(&mut body, 5..105);
        let txs: Vec<&[u8]> = body.chunks(1004).map(|slot| &slot[4..]).collect();
        txs.iter().for_each(|tx| append_tx(&mut rebuilt, tx));
        assert_eq!(body, rebuilt);
        let keys: BTreeSet<_> = txs.iter().map(|tx| tx.split(|b| *b == b'=').next()).collect();
        assert_eq!(keys.len(), 7);
        let words: BTreeSet<_> = txs.iter().flat_map(|tx| tx[24..].chunks(8)).collect();
        assert_eq!(words.len(), 100 * 122);
    }

    #[test]
    fn the_longest_key_fits_in_the_shortest_transaction() {
        let mut body = Vec::new();
        let workload = Workload { tx_bytes: MIN_TX_BYTES as usize, keys: MAX_KEYS, nonce: 1 };
        workload.fill(&mut body, MAX_KEYS - 1..MAX_KEYS);
        assert!(body[4..].starts_with(b"load/99999999="));
    }
}
