//! The writes that are still in memory.
//!
//! Each key lies beside its value in one buffer, so a write costs no allocation and few cache misses.

use std::hash::{BuildHasher, RandomState};
use std::ops::Range;

use hashbrown::HashTable;

/// What an entry takes beside its key and value: in the index, and while it is sorted.
const ENTRY_OVERHEAD_BYTES: usize = 96;

/// How many writes are prefetched at once.
const GROUP: usize = 32;
const CACHE_LINE_BYTES: usize = 64;

/// A key and its value.
pub type Pair<'a> = (&'a [u8], &'a [u8]);

/// The writes since some height.
#[derive(Default)]
pub struct Table {
    index: HashTable<Entry>,
    /// A value that outgrows its room moves to the end, and leaves a gap.
    bytes: Vec<u8>,
    /// Secret, since clients choose the keys.
    hasher: RandomState,
    written_bytes: usize,
}

#[derive(Clone, Copy)]
struct Entry {
    hash: u64,
    start: usize,
    key_bytes: u32,
    value_bytes: u32,
    room_bytes: u32,
}

impl Entry {
    fn key(&self) -> Range<usize> {
        self.start..self.start + self.key_bytes as usize
    }

    fn value(&self) -> Range<usize> {
        self.key().end..self.key().end + self.value_bytes as usize
    }
}

impl Table {
    /// An empty table with room for as much as this one holds.
    pub fn successor(&self) -> Self {
        let index = HashTable::with_capacity(self.index.len());
        Self { index, bytes: Vec::with_capacity(self.bytes.len()), ..Self::default() }
    }

    pub fn footprint_bytes(&self) -> usize {
        self.bytes.len() + self.index.len() * ENTRY_OVERHEAD_BYTES
    }

    /// The length of all keys and values that were written, overwritten or not.
    pub fn written_bytes(&self) -> usize {
        self.written_bytes
    }

    pub fn get(&self, key: &[u8]) -> Option<&[u8]> {
        let entry =
            self.index.find(self.hasher.hash_one(key), |it| self.bytes[it.key()] == *key)?;
        Some(&self.bytes[entry.value()])
    }

    pub fn set_all(&mut self, writes: &[Pair<'_>]) {
        let mut hashes = [0; GROUP];
        for group in writes.chunks(GROUP) {
            for (hash, (key, _)) in hashes.iter_mut().zip(group) {
                *hash = self.hasher.hash_one(key);
            }
            self.prefetch(&hashes[..group.len()]);
            for (hash, (key, value)) in hashes.into_iter().zip(group) {
                self.set(hash, key, value);
            }
        }
    }

    /// A write takes one cache miss after another. Here those of many writes overlap.
    fn prefetch(&self, hashes: &[u64]) {
        let mut starts = [0; GROUP];
        for (start, hash) in starts.iter_mut().zip(hashes) {
            *start = self.index.find(*hash, |_| true).map_or(0, |entry| entry.start);
        }
        let byte = |at: usize| self.bytes.get(at).copied().unwrap_or(0);
        std::hint::black_box(starts.map(|start| byte(start) ^ byte(start + CACHE_LINE_BYTES)));
    }

    fn set(&mut self, hash: u64, key: &[u8], value: &[u8]) {
        self.written_bytes += key.len() + value.len();
        let (key_bytes, value_bytes) = (key.len() as u32, value.len() as u32);
        let old = self.index.find_mut(hash, |it| self.bytes[it.key()] == *key);
        let start = self.bytes.len();
        let new = Entry { hash, start, key_bytes, value_bytes, room_bytes: value_bytes };
        match old {
            Some(old) if value_bytes <= old.room_bytes => {
                old.value_bytes = value_bytes;
                return self.bytes[old.value()].copy_from_slice(value);
            }
            Some(old) => *old = new,
            None => drop(self.index.insert_unique(hash, new, |entry| entry.hash)),
        }
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(value);
    }

    /// In the order of the keys.
    pub fn sorted(&self) -> impl Iterator<Item = Pair<'_>> {
        // Most comparisons end with a key's first bytes, and so never reach into the buffer.
        let with_prefix = |entry: &Entry| {
            let key = &self.bytes[entry.key()];
            let prefix = std::array::from_fn(|at| key.get(at).copied().unwrap_or(0));
            (u128::from_be_bytes(prefix), key, &self.bytes[entry.value()])
        };
        let mut entries: Vec<_> = self.index.iter().map(with_prefix).collect();
        entries.sort_unstable();
        entries.into_iter().map(|(_, key, value)| (key, value))
    }
}

/// A height, with the application's hash after it.
#[derive(Clone, Copy, Default, borsh::BorshSerialize, borsh::BorshDeserialize)]
pub struct Checkpoint {
    pub height: u64,
    pub app_hash: [u8; 32],
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn it_holds_the_last_value_of_each_key_in_order() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut bytes =
            |longest| (0..rng.usize(..=longest)).map(|_| rng.u8(..2)).collect::<Vec<_>>();
        // Some keys differ only in trailing zeros, and some only past the prefix that is sorted by.
        let keys =
            (0..2000).map(|n| [vec![0; 15 * (n % 2)], bytes(4)].concat()).collect::<Vec<_>>();
        let writes: Vec<_> = keys.into_iter().map(|key| (key, bytes(40))).collect();
        let (mut table, mut expected) = (Table::default(), BTreeMap::new());
        for block in writes.chunks(77) {
            let pairs: Vec<Pair> =
                block.iter().map(|(key, value)| (&key[..], &value[..])).collect();
            table.set_all(&pairs);
            expected.extend(pairs);
            assert!(table.sorted().eq(expected.clone()));
            assert!(expected.iter().all(|(key, value)| table.get(key) == Some(value)));
        }
        assert_eq!(table.get(b"absent"), None);
    }

    #[test]
    fn only_a_value_that_outgrows_its_room_takes_more_memory() {
        let mut table = Table::default();
        let footprints = ["four", "1", "four", "five!"].map(|value| {
            table.set_all(&[(b"k", value.as_bytes())]);
            table.footprint_bytes() - ENTRY_OVERHEAD_BYTES
        });
        assert_eq!(footprints, [5, 5, 5, 11]);
    }
}
