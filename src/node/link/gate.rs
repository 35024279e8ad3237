//! Limits on connections that have not finished their handshake.
//!
//! Addresses that known nodes call from have a pool and a rate of their own, so guests take
//! nothing from them. When a pool is full, the oldest handshake of the address that has the most is
//! dropped, so idle connections cannot keep out a new one.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::pace::Pace;
use crate::node::queue::Reply;

/// A handshake costs a fraction of a millisecond, so this keeps them under a tenth of a core.
const HANDSHAKE_GAP: Duration = Duration::from_millis(4);

struct Pending {
    ip: IpAddr,
    known: bool,
    /// Dropping it ends the handshake.
    _alive: Reply<()>,
}

pub struct Gate {
    capacity: usize,
    /// By ticket, so oldest first.
    pending: BTreeMap<u64, Pending>,
    next_ticket: u64,
    /// One for each known address, and one under `None` for all the rest.
    rates: HashMap<Option<IpAddr>, Pace>,
}

impl Gate {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, pending: BTreeMap::new(), next_ticket: 0, rates: HashMap::new() }
    }

    /// Returns a ticket for [`Self::leave`], or `None` if handshakes come too fast.
    pub fn enter(
        &mut self,
        ip: IpAddr,
        known: bool,
        alive: Reply<()>,
        now: Instant,
    ) -> Option<u64> {
        let burst_start = now - HANDSHAKE_GAP * self.capacity as u32;
        self.rates.retain(|_, rate| !rate.is_free(burst_start));
        let rate = self.rates.entry(known.then_some(ip)).or_default();
        if !rate.is_free(now) {
            return None;
        }
        rate.book(burst_start, HANDSHAKE_GAP);
        self.make_room(known);
        self.next_ticket += 1;
        self.pending.insert(self.next_ticket, Pending { ip, known, _alive: alive });
        Some(self.next_ticket)
    }

    pub fn leave(&mut self, ticket: u64) {
        self.pending.remove(&ticket);
    }

    fn make_room(&mut self, known: bool) {
        let pool = || self.pending.iter().filter(|(_, pending)| pending.known == known);
        if pool().count() < self.capacity {
            return;
        }
        let mut held = HashMap::<IpAddr, usize>::new();
        pool().for_each(|(_, pending)| *held.entry(pending.ip).or_default() += 1);
        let victim = pool().min_by_key(|(_, pending)| std::cmp::Reverse(held[&pending.ip]));
        if let Some((&ticket, _)) = victim {
            self.leave(ticket);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::node::queue::oneshot;

    fn enter(gate: &mut Gate, host: u8, known: bool, now: Instant) -> Option<u64> {
        gate.enter([127, 0, 0, host].into(), known, oneshot().0, now)
    }

    #[test]
    fn guests_use_up_only_their_own_rate() {
        let (mut gate, now) = (Gate::new(16), Instant::now());
        let admitted = (0..200).filter_map(|host| enter(&mut gate, host, false, now)).count();
        assert_eq!(admitted, 17);
        assert!(enter(&mut gate, 201, true, now).is_some());
        assert!(enter(&mut gate, 1, false, now + HANDSHAKE_GAP).is_some());
    }

    #[test]
    fn a_full_pool_evicts_the_address_that_holds_most() {
        let (mut gate, now) = (Gate::new(16), Instant::now());
        let validator = enter(&mut gate, 1, true, now).unwrap();
        let modest = enter(&mut gate, 2, false, now).unwrap();
        for turn in 0..1000 {
            enter(&mut gate, 3, false, now + HANDSHAKE_GAP * turn).unwrap();
        }
        assert_eq!(gate.pending.len(), 17);
        assert!(gate.pending.contains_key(&validator) && gate.pending.contains_key(&modest));
    }
}
