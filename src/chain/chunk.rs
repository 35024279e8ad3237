//! How a body is cut into chunks.

use std::ops::{BitAnd, BitOr, BitOrAssign, Range, Sub};

use borsh::{BorshDeserialize, BorshSerialize};

/// The most chunks in one body. The header lists a digest for each, so this bounds its size.
pub const MAX_CHUNKS: usize = 128;

/// Writes below this size waste the link's CPU time.
const MIN_CHUNK_BYTES: usize = 64 * 1024;

/// The size of every chunk but the last, in a body of `body_bytes`.
pub fn chunk_bytes(body_bytes: usize) -> usize {
    body_bytes.div_ceil(MAX_CHUNKS).next_multiple_of(1024).max(MIN_CHUNK_BYTES)
}

pub fn chunk_count(body_bytes: usize) -> usize {
    body_bytes.div_ceil(chunk_bytes(body_bytes))
}

/// Where chunk `index` lies in the body. Empty if there is no such chunk.
pub fn chunk_range(body_bytes: usize, index: u8) -> Range<usize> {
    let size = chunk_bytes(body_bytes);
    let start = usize::from(index) * size;
    start.min(body_bytes)..(start + size).min(body_bytes)
}

/// A set of one body's chunks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct ChunkSet(u128);

impl ChunkSet {
    pub const EMPTY: Self = Self(0);

    /// Chunks `0..count`.
    pub fn first(count: usize) -> Self {
        Self(u128::MAX.unbounded_shr(MAX_CHUNKS.saturating_sub(count) as u32))
    }

    pub fn single(index: u8) -> Self {
        Self(1u128.unbounded_shl(index.into()))
    }

    pub fn contains(self, index: u8) -> bool {
        !(self & Self::single(index)).is_empty()
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn iter(self) -> impl Iterator<Item = u8> {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let index = (rest != 0).then(|| rest.trailing_zeros() as u8)?;
            rest &= rest - 1;
            Some(index)
        })
    }
}

impl BitOr for ChunkSet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for ChunkSet {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl BitAnd for ChunkSet {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for ChunkSet {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl FromIterator<u8> for ChunkSet {
    fn from_iter<I: IntoIterator<Item = u8>>(indexes: I) -> Self {
        indexes.into_iter().map(Self::single).fold(Self::EMPTY, BitOr::bitor)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chunks_tile_a_body_of_any_size() {
        for size in [0, 1, 65_536, 65_537, 8_388_608, 8_388_609, 10_040_123, 64_000_000] {
            let all = ChunkSet::first(chunk_count(size));
            assert_eq!(all.len(), chunk_count(size));
            let mut end = 0;
            for index in all.iter() {
                let range = chunk_range(size, index);
                assert!(range.start == end && !range.is_empty());
                end = range.end;
            }
            assert_eq!(end, size);
        }
    }

    #[test]
    fn an_index_past_the_last_is_in_no_set() {
        assert!(!ChunkSet::first(MAX_CHUNKS).contains(200));
        assert!(chunk_range(1000, 200).is_empty());
    }
}
