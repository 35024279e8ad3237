//! How long clients wait: from a host's accepting a batch until that host has executed it.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::chain::{BatchId, Body};
use crate::sim::HostId;

#[derive(Default)]
pub struct Waits {
    /// When each was accepted, and when it was executed.
    writes: BTreeMap<(HostId, BatchId), (Duration, Option<Duration>)>,
}

impl Waits {
    pub fn accept(&mut self, now: Duration, host: HostId, batch: BatchId) {
        self.writes.entry((host, batch)).or_insert((now, None));
    }

    pub fn execute(&mut self, now: Duration, host: HostId, body: &Body) {
        for batch in body.batch_ids() {
            if let Some((_, executed_at)) = self.writes.get_mut(&(host, *batch)) {
                executed_at.get_or_insert(now);
            }
        }
    }

    /// Of the batches accepted since `from`. One that still waits counts with its wait so far.
    pub fn median(&self, from: Duration, now: Duration) -> Duration {
        let counted = self.writes.values().filter(|(accepted_at, _)| *accepted_at >= from);
        let mut waits: Vec<_> =
            counted.map(|(began, ended)| ended.unwrap_or(now) - *began).collect();
        waits.sort_unstable();
        waits.get(waits.len() / 2).copied().unwrap_or_default()
    }
}
