//! What happens next: a timing wheel, with heaps for the current slot and for the far future.
//!
//! Things due at the same time come out in the order that they went in, so a run repeats exactly.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::Nanos;

/// A slot spans 2¹⁷ ns, and the wheel a quarter of a second: more than most one-way delays.
const SLOT_BITS: u32 = 17;
const SLOTS: u64 = 2048;

/// The time, the order of insertion, and the place in `items`.
type Key = Reverse<(Nanos, u64, u32)>;

pub struct Agenda<T> {
    slot: u64,
    current: BinaryHeap<Key>,
    wheel: Vec<Vec<Key>>,
    on_wheel: usize,
    far: BinaryHeap<Key>,
    items: Vec<Option<T>>,
    vacant: Vec<u32>,
    inserted: u64,
}

impl<T> Agenda<T> {
    pub fn new() -> Self {
        Self {
            slot: 0,
            current: BinaryHeap::new(),
            wheel: vec![Vec::new(); SLOTS as usize],
            on_wheel: 0,
            far: BinaryHeap::new(),
            items: Vec::new(),
            vacant: Vec::new(),
            inserted: 0,
        }
    }

    pub fn push(&mut self, at: Nanos, item: T) {
        let place = self.vacant.pop().unwrap_or_else(|| {
            self.items.push(None);
            self.items.len() as u32 - 1
        });
        self.items[place as usize] = Some(item);
        self.inserted += 1;
        let (key, slot) = (Reverse((at, self.inserted, place)), at >> SLOT_BITS);
        if slot <= self.slot {
            self.current.push(key);
        } else if slot < self.slot + SLOTS {
            self.wheel[(slot % SLOTS) as usize].push(key);
            self.on_wheel += 1;
        } else {
            self.far.push(key);
        }
    }

    /// The earliest item, if it is due by `limit`.
    pub fn pop(&mut self, limit: Nanos) -> Option<(Nanos, T)> {
        while self.current.is_empty() && self.slot < limit >> SLOT_BITS {
            self.turn(limit >> SLOT_BITS);
        }
        self.current.peek().filter(|key| key.0.0 <= limit)?;
        let Reverse((at, _, place)) = self.current.pop()?;
        self.vacant.push(place);
        Some((at, self.items[place as usize].take()?))
    }

    fn turn(&mut self, last_slot: u64) {
        let far_slot =
            |far: &BinaryHeap<Key>| far.peek().map_or(u64::MAX, |key| key.0.0 >> SLOT_BITS);
        self.slot = match self.on_wheel {
            0 => far_slot(&self.far).min(last_slot),
            _ => self.slot + 1,
        };
        let due = &mut self.wheel[(self.slot % SLOTS) as usize];
        self.on_wheel -= due.len();
        self.current.extend(due.drain(..));
        while far_slot(&self.far) <= self.slot {
            self.current.extend(self.far.pop());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn items_come_out_by_time_and_then_in_the_order_they_went_in() {
        let (mut rng, mut agenda) = (fastrand::Rng::with_seed(1), Agenda::new());
        let (mut expected, mut now) = (std::collections::BTreeSet::new(), 0);
        for item in 0..20_000u32 {
            let at = now + (rng.u64(..8) << rng.u32(..32));
            agenda.push(at, item);
            expected.insert((at, item));
            if rng.bool() {
                now += rng.u64(..8) << rng.u32(..27);
                while expected.first().is_some_and(|(at, _)| *at <= now) {
                    assert_eq!(agenda.pop(now), expected.pop_first());
                }
                assert_eq!(agenda.pop(now), None);
            }
        }
    }
}
