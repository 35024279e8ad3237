//! The replica's latest snapshot, for other threads to read.

use std::sync::{Arc, Mutex, PoisonError};

use crate::protocol::Snapshot;

#[derive(Clone)]
pub struct Published(Arc<Mutex<Arc<Snapshot>>>);

impl Published {
    pub fn new(snapshot: Snapshot) -> Self {
        Self(Arc::new(Mutex::new(Arc::new(snapshot))))
    }

    pub fn set(&self, snapshot: Snapshot) {
        let snapshot = Arc::new(snapshot);
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = snapshot;
    }

    pub fn get(&self) -> Arc<Snapshot> {
        Arc::clone(&self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }
}
