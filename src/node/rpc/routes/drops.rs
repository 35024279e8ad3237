//! Why the last few transactions that this node gave up were dropped, for clients that ask later.

use std::collections::{HashMap, VecDeque};
use std::sync::{Mutex, MutexGuard, PoisonError};

const MAX_DROPS: usize = 10_000;

type Sha256 = [u8; 32];

#[derive(Default)]
pub struct Drops(Mutex<(HashMap<Sha256, String>, VecDeque<Sha256>)>);

impl Drops {
    fn lock(&self) -> MutexGuard<'_, (HashMap<Sha256, String>, VecDeque<Sha256>)> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn record(&self, tx: Sha256, why: String) {
        let (reasons, order) = &mut *self.lock();
        if order.len() >= MAX_DROPS
            && let Some(oldest) = order.pop_front()
        {
            reasons.remove(&oldest);
        }
        order.push_back(tx);
        reasons.insert(tx, why);
    }

    /// The transaction has been accepted again.
    pub fn forget(&self, tx: &Sha256) {
        self.lock().0.remove(tx);
    }

    pub fn why(&self, tx: &Sha256) -> Option<String> {
        self.lock().0.get(tx).cloned()
    }
}
