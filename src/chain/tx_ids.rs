//! The ids of many transactions at once.
//!
//! BLAKE3 uses its SIMD lanes only across the 1024-byte chunks of one long input, so hashing short
//! transactions one by one costs several times as much for each byte. Here each takes a lane. The
//! digests are the ordinary ones.
//!
//! This uses a part of the `blake3` crate that it calls unstable, so its version is pinned.

use blake3::platform::{Platform, le_bytes_from_words_32, words_from_le_bytes_32};
use blake3::{BLOCK_LEN, CHUNK_LEN, IncrementCounter, OUT_LEN};

use super::{Hash, TxId};

/// As many as the widest instructions have.
const LANES: usize = 16;

// From the BLAKE3 specification.
const IV: [u32; 8] = [
    0x6A09E667, 0xBB67AE85, 0x3C6EF372, 0xA54FF53A, 0x510E527F, 0x9B05688C, 0x1F83D9AB, 0x5BE0CD19,
];
const CHUNK_START: u8 = 1;
const CHUNK_END: u8 = 2;
const ROOT: u8 = 8;

/// Transactions with the same number of blocks before their last, each with its position.
type Group<'a> = Vec<(usize, &'a [u8])>;

impl TxId {
    /// The same as [`Self::of`] for each.
    pub fn of_each<'a>(txs: impl Iterator<Item = &'a [u8]>) -> Vec<Self> {
        let (platform, mut ids) = (Platform::detect(), Vec::with_capacity(txs.size_hint().0));
        let mut groups: [Group<'a>; CHUNK_LEN / BLOCK_LEN] = Default::default();
        for tx in txs {
            if !(BLOCK_LEN + 1..=CHUNK_LEN).contains(&tx.len()) {
                ids.push(Self::of(tx));
                continue;
            }
            let blocks = (tx.len() - 1) / BLOCK_LEN;
            groups[blocks].push((ids.len(), tx));
            ids.push(Self([0; 16]));
            if groups[blocks].len() == LANES {
                finish(platform, blocks, &mut groups[blocks], &mut ids);
            }
        }
        for (blocks, group) in groups.iter_mut().enumerate() {
            finish(platform, blocks, group, &mut ids);
        }
        ids
    }
}

/// Fills in the ids of a group, and empties it.
fn finish(platform: Platform, blocks: usize, group: &mut Group<'_>, ids: &mut [TxId]) {
    macro_rules! by_length {
        ($($count:literal)*) => {
            match blocks {
                $($count if !group.is_empty() => states::<{ $count * BLOCK_LEN }>(platform, group),)*
                _ => return,
            }
        };
    }
    let states = by_length!(1 2 3 4 5 6 7 8 9 10 11 12 13 14 15);
    // Copied ahead, since reading a block that has just been written in pieces stalls the CPU.
    let mut lasts = [[0; BLOCK_LEN]; LANES];
    for (last, (_, tx)) in lasts.iter_mut().zip(&*group) {
        let rest = &tx[blocks * BLOCK_LEN..];
        last[..rest.len()].copy_from_slice(rest);
    }
    for (((position, tx), state), last) in group.drain(..).zip(&states).zip(&lasts) {
        let (mut state, rest_bytes) =
            (words_from_le_bytes_32(state), tx.len() - blocks * BLOCK_LEN);
        platform.compress_in_place(&mut state, last, rest_bytes as u8, 0, CHUNK_END | ROOT);
        ids[position] = TxId(Hash(le_bytes_from_words_32(&state)).halved());
    }
}

/// The chaining value of each transaction after its first `BYTES`.
fn states<const BYTES: usize>(platform: Platform, group: &Group<'_>) -> [[u8; OUT_LEN]; LANES] {
    let mut starts = [&[0; BYTES]; LANES];
    for (start, (_, tx)) in starts.iter_mut().zip(group) {
        *start = &tx.as_chunks().0[0];
    }
    let mut states = [[0; OUT_LEN]; LANES];
    let (starts, out) = (&starts[..group.len()], states.as_flattened_mut());
    platform.hash_many(starts, &IV, 0, IncrementCounter::No, 0, CHUNK_START, 0, out);
    states
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hashing_together_gives_the_ordinary_ids_at_every_length_and_count() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut lengths: Vec<usize> = (0..1100).chain([1000; 40]).chain([5000]).collect();
        rng.shuffle(&mut lengths);
        let txs: Vec<Vec<u8>> =
            lengths.iter().map(|length| (0..*length).map(|_| rng.u8(..)).collect()).collect();
        for count in (0..300).step_by(7).chain([txs.len()]) {
            let txs = txs[..count].iter().map(Vec::as_slice);
            assert_eq!(TxId::of_each(txs.clone()), txs.map(TxId::of).collect::<Vec<_>>());
        }
    }
}
