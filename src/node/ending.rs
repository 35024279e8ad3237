//! The ends of a run that the chain brings about: the halt height, an application that will not go
//! on, and new keys that come into force.

use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use anyhow::Result;

use super::Home;
use super::home::KeysReplaced;
use super::storage::StorageError;
use crate::protocol::Snapshot;
use crate::topology::Plan;

/// Every node may stop at the same height, so those that are behind need the last blocks from this one.
const LINGER: Duration = Duration::from_secs(2);

/// While a peer says that it lacks some.
const LONGEST_LINGER: Duration = Duration::from_secs(10);

pub struct Ending {
    home: Home,
    /// Zero means none.
    halt_height: u64,
    refusal: Arc<OnceLock<StorageError>>,
    lingers_since: Option<Instant>,
    /// The last one that the keys were compared with.
    plan: Weak<Plan>,
}

impl Ending {
    pub fn new(home: Home, halt_height: u64) -> Self {
        Self { home, halt_height, refusal: Arc::default(), lingers_since: None, plan: Weak::new() }
    }

    /// Where the application's error goes, from any thread.
    pub fn refusal(&self) -> Arc<OnceLock<StorageError>> {
        Arc::clone(&self.refusal)
    }

    /// The run's outcome, once it is over.
    pub fn look(&mut self, snapshot: &Snapshot) -> Option<Result<()>> {
        let Self { home, halt_height, refusal, lingers_since, plan } = self;
        if let Some(error) = refusal.get() {
            let since = lingers_since.get_or_insert_with(|| {
                tracing::error!("{error}; stopping once the peers have the last blocks");
                Instant::now()
            });
            return has_lingered(since.elapsed(), snapshot).then(|| Err(error.clone().into()));
        }
        if *halt_height > 0 && snapshot.executed.0 >= *halt_height {
            let since = lingers_since.get_or_insert_with(Instant::now);
            return has_lingered(since.elapsed(), snapshot).then(|| {
                tracing::info!(height = *halt_height, "stopping at the halt height");
                Ok(())
            });
        }
        if snapshot.index.is_some() || plan.as_ptr() == Arc::as_ptr(&snapshot.plan) {
            return None;
        }
        *plan = Arc::downgrade(&snapshot.plan);
        home.next_keys_hold_a_seat(snapshot.plan.view()).then(|| Err(KeysReplaced.into()))
    }
}

fn has_lingered(span: Duration, snapshot: &Snapshot) -> bool {
    let is_needed = snapshot.peers.iter().any(|peer| peer.committed < snapshot.committed);
    span >= if is_needed { LONGEST_LINGER } else { LINGER }
}
