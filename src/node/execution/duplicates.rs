//! The duplicate window: the ids of the last transactions in the chain.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};

use crate::chain::TxId;

/// How many ids are prefetched at once.
const GROUP: usize = 64;

/// A ring of ids, in which each links back to the one before it in the same hash bucket. A search
/// follows the links until they leave the window, so nothing ever has to be removed or rehashed.
pub struct DuplicateWindow {
    capacity: u64,
    /// Transaction number n lies at (n − 1) mod `capacity`, with the number that it links to.
    ring: Vec<(TxId, u64)>,
    buckets: Vec<Bucket>,
    count: u64,
    /// Secret, so that nobody can grind transactions into one bucket.
    multiplier: u128,
}

/// The last transaction number in a bucket, or 0 for none, above a bit for each of the marks that
/// its ids have. Most searches end here, since their id's mark is missing.
#[derive(Clone, Copy, Default)]
struct Bucket(u64);

/// That leaves the numbers, which restart with the process, 52 bits.
const MARKS: u32 = 12;

impl Bucket {
    fn last(self) -> u64 {
        self.0 >> MARKS
    }

    /// Where the search for an id with this mark starts.
    fn last_for(self, mark: u64) -> u64 {
        self.last() * u64::from(self.0 & mark != 0)
    }

    fn marks(self) -> u64 {
        self.0 % (1 << MARKS)
    }
}

impl DuplicateWindow {
    pub fn new(capacity: u32) -> Self {
        let random = |n: u8| u128::from(RandomState::new().hash_one(n));
        Self {
            capacity: capacity.into(),
            ring: Vec::with_capacity(capacity as usize),
            buckets: vec![Bucket::default(); (capacity as usize).next_power_of_two()],
            count: 0,
            multiplier: random(0) << 64 | random(1) | 1,
        }
    }

    /// Appends `ids`, and returns the indexes of those that stood in the window before them.
    pub fn admit(&mut self, ids: &[TxId]) -> Vec<u32> {
        let mut duplicates = Vec::new();
        for (first, group) in (0..).step_by(GROUP).zip(ids.chunks(GROUP)) {
            self.prefetch(group);
            let seen = (first..).zip(group).filter(|(_, id)| self.push(**id));
            duplicates.extend(seen.map(|(index, _)| index));
        }
        duplicates
    }

    /// What [`Self::admit`] would return, for a block that may not commit.
    pub fn find(&self, ids: &[TxId]) -> Vec<u32> {
        let mut earlier = HashMap::new();
        let is_duplicate = |(index, id): &(u32, &TxId)| {
            let count = self.count + u64::from(*index);
            let in_block = earlier.insert(**id, *index);
            let (bucket, mark) = self.place(**id);
            in_block.is_some_and(|before| u64::from(index - before) <= self.capacity)
                || self.search(self.buckets[bucket].last_for(mark), **id, count)
        };
        (0..).zip(ids).filter(is_duplicate).map(|(index, _)| index).collect()
    }

    /// Puts `ids` in the places of the last that were admitted. Each is the same as before, or blank.
    pub fn amend(&mut self, ids: &[TxId]) {
        for (number, id) in (0..self.count).rev().zip(ids.iter().rev()).take(self.ring.len()) {
            self.ring[(number % self.capacity) as usize].0 = *id;
        }
    }

    /// The ids in the window, oldest first.
    pub fn ids(&self) -> Vec<TxId> {
        let (newer, older) = self.ring.split_at((self.count % self.capacity) as usize);
        older.iter().chain(newer).map(|(id, _)| *id).collect()
    }

    /// Loads into the cache the first link that the search for each of `ids` will follow. A search
    /// takes one cache miss after another; here they overlap, since no branch depends on a load.
    fn prefetch(&self, ids: &[TxId]) {
        let mut numbers = [0; GROUP];
        for (number, id) in numbers.iter_mut().zip(ids) {
            let (bucket, mark) = self.place(*id);
            *number = self.buckets[bucket].last_for(mark);
        }
        for number in &mut numbers {
            let slot = number.saturating_sub(1) % self.capacity;
            *number = self.ring.get(slot as usize).map_or(0, |(_, previous)| *previous);
        }
        std::hint::black_box(numbers);
    }

    /// An id's bucket, and the bit of its mark.
    fn place(&self, id: TxId) -> (usize, u64) {
        let scrambled = u128::from_le_bytes(id.0).wrapping_mul(self.multiplier) >> 64;
        let scaled = scrambled * self.buckets.len() as u128;
        ((scaled >> 64) as usize, 1 << ((u128::from(scaled as u64) * u128::from(MARKS)) >> 64))
    }

    fn push(&mut self, id: TxId) -> bool {
        let (bucket, mark) = self.place(id);
        let old = self.buckets[bucket];
        let (previous, seen) = (old.last(), self.search(old.last_for(mark), id, self.count));
        // Once a bucket's last id has left the window, so have all before it.
        let marks = old.marks() * u64::from(previous > self.count.saturating_sub(self.capacity));
        match self.ring.get_mut((self.count % self.capacity) as usize) {
            Some(slot) => *slot = (id, previous),
            None => self.ring.push((id, previous)),
        }
        self.count += 1;
        self.buckets[bucket] = Bucket(self.count << MARKS | marks | mark);
        seen
    }

    /// Looks in the window as it is once `count` transactions have passed.
    fn search(&self, mut number: u64, id: TxId, count: u64) -> bool {
        while number > count.saturating_sub(self.capacity) {
            let (other, previous) = self.ring[((number - 1) % self.capacity) as usize];
            if other == id {
                return true;
            }
            number = previous;
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_transaction_is_a_duplicate_exactly_if_it_stands_in_the_window_before_it() {
        let mut rng = fastrand::Rng::with_seed(1);
        for capacity in [1, 2, 7, 64] {
            let ids: Vec<TxId> =
                (0..3000).map(|_| TxId::of(&[rng.u8(..2 * capacity + 1)])).collect();
            let in_window =
                |at: usize| ids[at.saturating_sub(capacity.into())..at].contains(&ids[at]);
            let expected: Vec<u32> = (0..3000).filter(|at| in_window(*at as usize)).collect();
            assert_eq!(DuplicateWindow::new(capacity.into()).admit(&ids), expected);
            let mut window = DuplicateWindow::new(capacity.into());
            for block in ids.chunks(50) {
                assert_eq!(window.find(block), window.admit(block));
            }
            assert_eq!(window.ids(), ids[ids.len() - usize::from(capacity)..]);
        }
    }

    #[test]
    fn a_blanked_transaction_is_no_duplicate_and_hides_no_other() {
        let [a, b, c] = [b"a", b"b", b"c"].map(|tx| TxId::of(tx));
        for capacity in [4, 100] {
            let mut window = DuplicateWindow::new(capacity);
            window.admit(&[c, c, c, a, b]);
            window.amend(&[c, c, c, a, TxId::BLANK]);
            assert_eq!(window.admit(&[b, a, b]), [1, 2]);
        }
    }
}
