//! The Merkle tree that CometBFT's clients expect over a block's transactions.
//!
//! It is RFC 6962's, and its leaves are the transactions' SHA-256. No header holds its root: a header
//! commits to its transactions by the hashes of their chunks.

use sha2::{Digest, Sha256};

type Digest32 = [u8; 32];

const LEAF: u8 = 0;
const INNER: u8 = 1;

pub struct TxTree {
    /// From the leaves up to the root. A node without a sibling rises as it is.
    levels: Vec<Vec<Digest32>>,
}

fn tagged(tag: u8, bytes: &[u8]) -> Digest32 {
    Sha256::new().chain_update([tag]).chain_update(bytes).finalize().into()
}

impl TxTree {
    pub fn of<'a>(txs: impl Iterator<Item = &'a [u8]>) -> Self {
        let mut levels = vec![txs.map(|tx| tagged(LEAF, &Sha256::digest(tx))).collect::<Vec<_>>()];
        while let Some(level) = levels.last().filter(|level| level.len() > 1) {
            let parent = |pair: &[Digest32]| match pair {
                [only] => *only,
                _ => tagged(INNER, pair.as_flattened()),
            };
            levels.push(level.chunks(2).map(parent).collect());
        }
        Self { levels }
    }

    pub fn root(&self) -> Digest32 {
        let top = self.levels.last().and_then(|level| level.first());
        top.copied().unwrap_or_else(|| Sha256::digest([]).into())
    }

    pub fn leaves(&self) -> &[Digest32] {
        &self.levels[0]
    }

    /// The siblings on the way from the leaf at `index` up to the root.
    pub fn path(&self, index: usize) -> impl Iterator<Item = &Digest32> {
        let sibling = move |(height, level): (usize, _)| <[_]>::get(level, (index >> height) ^ 1);
        self.levels.iter().map(Vec::as_slice).enumerate().filter_map(sibling)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// As the RFC defines it: the left part is the largest power of two that is less than the whole.
    fn root_and_path(leaves: &[Digest32], index: usize) -> (Digest32, Vec<Digest32>) {
        if let [leaf] = leaves {
            return (*leaf, Vec::new());
        }
        let half = leaves.len().next_power_of_two() / 2;
        let (left, left_path) = root_and_path(&leaves[..half], index);
        let (right, right_path) = root_and_path(&leaves[half..], index.saturating_sub(half));
        let path = if index < half { [left_path, vec![right]] } else { [right_path, vec![left]] };
        (tagged(INNER, &[left, right].concat()), path.concat())
    }

    #[test]
    fn roots_and_paths_are_those_of_rfc_6962_at_every_size() {
        assert!(hex::encode(TxTree::of([].into_iter()).root()).starts_with("e3b0c44298fc1c14"));
        let bytes: Vec<u8> = (0..20).collect();
        for count in 1..=bytes.len() {
            let tree = TxTree::of(bytes[..count].chunks(1));
            for index in 0..count {
                let found = (tree.root(), tree.path(index).copied().collect());
                assert_eq!(found, root_and_path(tree.leaves(), index), "{index} of {count}");
            }
        }
    }
}
