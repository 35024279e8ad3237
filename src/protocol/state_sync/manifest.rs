//! The commitment to a snapshot's bytes.
//!
//! The bytes are cut into pieces. The list of those pieces' digests, the *index*, is cut into pieces
//! too, which are numbered after them. The manifest holds only the digests of the latter, so it fits
//! in one message whatever the size of the state.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::chain::{BlockId, ChainId, Hash, Height};

const MANIFEST_VERSION: u8 = 1;

/// It fits in a frame of the bulk lane on every chain.
pub const PIECE_BYTES: usize = 256 * 1024;

pub const MAX_SNAPSHOT_BYTES: u64 = 1 << 40;

const DIGESTS_PER_PIECE: u32 = (PIECE_BYTES / size_of::<Hash>()) as u32;

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Manifest {
    version: u8,
    /// The snapshot is the state after this block.
    pub height: Height,
    /// That block's time.
    pub time_ms: u64,
    pub bytes: u64,
    index: Vec<Hash>,
}

impl Manifest {
    /// `digests` are those of the snapshot's pieces. Returns the index beside the manifest.
    pub fn new(height: Height, time_ms: u64, bytes: u64, digests: &[Hash]) -> (Self, Vec<u8>) {
        let list: Vec<u8> = digests.iter().flat_map(|digest| digest.0).collect();
        let index = list.chunks(PIECE_BYTES).map(Hash::of).collect();
        (Self { version: MANIFEST_VERSION, height, time_ms, bytes, index }, list)
    }

    pub fn id(&self) -> Hash {
        Hash::tagged("duet/manifest/1", self)
    }

    /// What a voucher signs. Nothing else ties a snapshot to its chain's first block, and a rehearsal
    /// of a launch has the same name and keys.
    pub fn signed_bytes(&self, chain: &ChainId, genesis: BlockId) -> Vec<u8> {
        chain.signed_bytes("duet/voucher/1", &(genesis, self.id()))
    }

    /// The methods below are meaningful only if this holds.
    pub fn is_well_formed(&self) -> bool {
        self.version == MANIFEST_VERSION
            && (1..=MAX_SNAPSHOT_BYTES).contains(&self.bytes)
            && self.index.len() == self.data_pieces().div_ceil(DIGESTS_PER_PIECE) as usize
    }

    /// How many pieces the snapshot itself has.
    pub fn data_pieces(&self) -> u32 {
        self.bytes.div_ceil(PIECE_BYTES as u64) as u32
    }

    /// How many it has with those of its index.
    pub fn pieces(&self) -> u32 {
        self.data_pieces() + self.index.len() as u32
    }

    /// Zero for a piece past the last.
    pub fn piece_bytes(&self, piece: u32) -> usize {
        let (bytes, piece) = match piece.checked_sub(self.data_pieces()) {
            None => (self.bytes, piece),
            Some(piece) => (u64::from(self.data_pieces()) * size_of::<Hash>() as u64, piece),
        };
        bytes.saturating_sub(u64::from(piece) * PIECE_BYTES as u64).min(PIECE_BYTES as u64) as usize
    }

    /// The pieces of the index, with their digests.
    pub fn index_pieces(&self) -> impl Iterator<Item = (u32, Hash)> {
        (self.data_pieces()..).zip(self.index.iter().copied())
    }

    /// The pieces that `piece` lists, with their digests. None unless it is of the index.
    pub fn listed_in(&self, piece: u32, data: &[u8]) -> impl Iterator<Item = (u32, Hash)> {
        let first = piece.checked_sub(self.data_pieces()).map(|it| it * DIGESTS_PER_PIECE);
        let pieces = first.unwrap_or(self.data_pieces())..self.data_pieces();
        pieces.zip(data.as_chunks().0.iter().copied().map(Hash))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_index_of_several_pieces_lists_every_piece_once() {
        let count = 2 * DIGESTS_PER_PIECE + 3;
        let digests: Vec<_> = (0..count).map(|piece| Hash::of(&piece.to_le_bytes())).collect();
        let bytes = u64::from(count - 1) * PIECE_BYTES as u64 + 7;
        let (manifest, index) = Manifest::new(Height(1), 0, bytes, &digests);
        assert!(manifest.is_well_formed());
        let mut listed = Vec::new();
        for ((piece, digest), data) in manifest.index_pieces().zip(index.chunks(PIECE_BYTES)) {
            assert_eq!((digest, manifest.piece_bytes(piece)), (Hash::of(data), data.len()));
            listed.extend(manifest.listed_in(piece, data));
        }
        assert_eq!(listed, (0..).zip(digests).collect::<Vec<_>>());
        assert_eq!(manifest.listed_in(0, &index).count(), 0);
        let sizes = [0, count - 1, manifest.pieces()].map(|piece| manifest.piece_bytes(piece));
        assert_eq!(sizes, [PIECE_BYTES, 7, 0]);
    }

    #[test]
    fn a_manifest_whose_size_does_not_fit_its_index_is_malformed() {
        let one = [Hash([0; 32])];
        for bytes in [0, 1 << 35, u64::MAX] {
            assert!(!Manifest::new(Height(1), 0, bytes, &one).0.is_well_formed(), "{bytes}");
        }
    }
}
