//! Bounds on what all clients together may hold.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;

/// Requests up to this size are not charged, so that a few large ones cannot lock everyone out.
/// The limits on connections bound their number.
pub const SMALL_REQUEST_BYTES: usize = 4000;

/// What a client is told when the budget for requests is spent.
pub const TOO_MANY_REQUESTS: &str = "the node is holding too many requests; retry shortly";

/// A limit on a number of bytes, connections or requests.
#[derive(Clone)]
pub struct Budget {
    used: Arc<AtomicUsize>,
    limit: usize,
}

/// A part of a budget, which returns to it when dropped.
pub struct Share {
    budget: Budget,
    amount: usize,
}

impl Budget {
    pub fn new(limit: usize) -> Self {
        Self { used: Arc::default(), limit }
    }

    pub fn is_spent(&self) -> bool {
        self.used.load(Relaxed) >= self.limit
    }

    pub fn empty_share(&self) -> Share {
        Share { budget: self.clone(), amount: 0 }
    }

    pub fn take_one(&self) -> Option<Share> {
        let mut share = self.empty_share();
        share.grow(1).then_some(share)
    }

    /// Charges for `bytes` until their last clone is dropped, even if that overdraws the budget:
    /// their size is known only once they exist. Callers check [`Self::is_spent`] first.
    pub fn charge(&self, bytes: Vec<u8>) -> Bytes {
        self.used.fetch_add(bytes.capacity(), Relaxed);
        let share = Share { budget: self.clone(), amount: bytes.capacity() };
        Bytes::from_owner(Charged { bytes, _share: share })
    }
}

impl Share {
    /// Returns whether the budget had that much left.
    #[must_use]
    pub fn grow(&mut self, amount: usize) -> bool {
        let Budget { used, limit } = &self.budget;
        let fits = used.fetch_add(amount, Relaxed) + amount <= *limit;
        if fits {
            self.amount += amount;
        } else {
            used.fetch_sub(amount, Relaxed);
        }
        fits
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.budget.used.fetch_sub(self.amount, Relaxed);
    }
}

struct Charged {
    bytes: Vec<u8>,
    _share: Share,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_share_returns_when_its_last_holder_is_gone() {
        let budget = Budget::new(10);
        let mut share = budget.empty_share();
        assert!(share.grow(6) && !share.grow(5));
        let slice = budget.charge(vec![0; 7]).slice(..1);
        assert!(budget.is_spent() && budget.take_one().is_none());
        drop(slice);
        assert!(share.grow(4) && budget.is_spent());
        drop(share);
        assert!(budget.empty_share().grow(10));
    }
}
