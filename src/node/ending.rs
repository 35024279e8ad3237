//! The two planned ends of a run: the halt height, and new keys that come into force.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use anyhow::Result;

use super::Home;
use super::home::KeysReplaced;
use crate::protocol::Snapshot;
use crate::topology::Plan;

/// Peers that halt at the same height may still need the last blocks from this node.
const HALT_LINGER: Duration = Duration::from_secs(2);

pub struct Ending {
    home: Home,
    /// Zero means none.
    halt_height: u64,
    halted_at: Option<Instant>,
    /// The last one that the keys were compared with.
    plan: Weak<Plan>,
}

impl Ending {
    pub fn new(home: Home, halt_height: u64) -> Self {
        Self { home, halt_height, halted_at: None, plan: Weak::new() }
    }

    /// The run's outcome, once it is over.
    pub fn look(&mut self, snapshot: &Snapshot) -> Option<Result<()>> {
        let Self { home, halt_height, .. } = self;
        if *halt_height > 0 && snapshot.executed.0 >= *halt_height {
            let is_over = self.halted_at.get_or_insert_with(Instant::now).elapsed() >= HALT_LINGER;
            return is_over.then(|| {
                tracing::info!(height = *halt_height, "stopping at the halt height");
                Ok(())
            });
        }
        if snapshot.index.is_some() || self.plan.as_ptr() == Arc::as_ptr(&snapshot.plan) {
            return None;
        }
        self.plan = Arc::downgrade(&snapshot.plan);
        home.next_keys_hold_a_seat(snapshot.plan.view()).then(|| Err(KeysReplaced.into()))
    }
}
