//! What became of each transaction that the generator offered.

use std::collections::HashMap;
use std::fmt;
use std::ops::Range;
use std::time::Duration;

use serde::Serialize;

use super::timetable::Slot;
use crate::chain::BatchId;
use crate::lab::Latencies;
use crate::lab::client::printable;
use crate::node::rpc::bulk::{FeedBatch, Receipt};

/// How long to remember a commit whose receipt has not arrived. No request lasts longer.
const SIGHTING_LIFE: Duration = Duration::from_secs(60);

/// Over the whole run. `offered` is the sum of the others, but for `failed`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Totals {
    pub offered: u64,
    pub committed: u64,
    /// Those of the `committed` that the application answered with an error.
    pub failed: u64,
    /// Turned away for lack of room.
    pub refused: u64,
    /// Turned away by the application's check.
    pub rejected: u64,
    /// Sent, but not seen to commit.
    pub unconfirmed: u64,
    /// Due, but never sent, as the nodes or the generator did not keep up.
    pub unsent: u64,
    /// The last reason that a node gave for turning something away.
    pub reason: Option<String>,
}

#[derive(Default)]
pub struct Account {
    /// The part of the run that is measured.
    pub window: Range<Duration>,
    pub totals: Totals,
    pub committed_in_window: u64,
    /// Of the transactions that fell due in the window, however late they committed.
    pub latencies: Latencies,
    accepted: HashMap<BatchId, (Slot, Range<u64>)>,
    /// Commits whose receipts have not arrived, in two generations so that old ones expire.
    sightings: [HashMap<BatchId, (Duration, FeedBatch)>; 2],
    generation_since: Duration,
}

impl Account {
    pub fn new(window: Range<Duration>) -> Self {
        Self { window, ..Self::default() }
    }

    pub fn on_sent(&mut self, slot: &Slot) {
        self.totals.offered += slot.len();
        self.totals.unconfirmed += slot.len();
    }

    pub fn on_receipt(&mut self, slot: &Slot, receipt: &Receipt) {
        let handled = receipt.handled_txs.min(slot.len());
        let (refused, rejected) = (slot.len() - handled, receipt.rejected_txs.min(handled));
        self.totals.refused += refused;
        self.totals.rejected += rejected;
        self.totals.unconfirmed = self.totals.unconfirmed.saturating_sub(refused + rejected);
        let stop = receipt.error.as_ref().map(|stop| &stop.message);
        if let Some(reason) = stop.or(receipt.rejections.first().map(|rejection| &rejection.log)) {
            self.totals.reason = Some(printable(reason));
        }
        for batch in &receipt.batches {
            let first = slot.numbers.start + batch.first.min(handled);
            let numbers = first..slot.numbers.end.min(first + u64::from(batch.txs));
            self.accepted.insert(batch.id, (slot.clone(), numbers));
            let early = self.sightings.iter_mut().rev().find_map(|seen| seen.remove(&batch.id));
            if let Some((at, outcome)) = early {
                self.on_commit(at, &outcome);
            }
        }
    }

    /// Every node reports every batch. The first report counts.
    pub fn on_commit(&mut self, now: Duration, batch: &FeedBatch) {
        let Some((slot, numbers)) = self.accepted.remove(&batch.id) else {
            if now > self.generation_since + SIGHTING_LIFE {
                self.sightings = [HashMap::new(), std::mem::take(&mut self.sightings[0])];
                self.generation_since = now;
            }
            self.sightings[0].entry(batch.id).or_insert((now, *batch));
            return;
        };
        let executed = u64::from(batch.executed);
        self.totals.committed += executed;
        self.totals.failed += u64::from(batch.failed);
        self.totals.unconfirmed = self.totals.unconfirmed.saturating_sub(executed);
        if self.window.contains(&now) {
            self.committed_in_window += executed;
        }
        for due in numbers.map(|number| slot.due(number)).filter(|due| *due >= self.window.start) {
            self.latencies.record_us(now.saturating_sub(due).as_micros() as u64, 1);
        }
    }

    pub fn awaits_commits(&self) -> bool {
        !self.accepted.is_empty()
    }
}

impl fmt::Display for Totals {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} offered, {} committed", self.offered, self.committed)?;
        let rest = [
            (self.failed, "of them failed"),
            (self.refused, "refused"),
            (self.rejected, "rejected"),
            (self.unconfirmed, "not seen to commit"),
            (self.unsent, "never sent"),
        ];
        for (count, what) in rest.into_iter().filter(|(count, _)| *count > 0) {
            write!(f, ", {count} {what}")?;
        }
        self.reason.iter().try_for_each(|reason| write!(f, "\n{:<17}{reason}", "last refusal"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lab::Rate;
    use crate::lab::load::timetable::Timetable;
    use crate::node::rpc::bulk::AcceptedBatch;

    const SECOND: Duration = Duration::from_secs(1);
    const ID: BatchId = BatchId([1; 16]);
    const COMMIT: FeedBatch = FeedBatch { id: ID, executed: 600, duplicate: 0, failed: 0 };

    /// A second's worth at 1000 tps, sent late, of which the node takes 600.
    fn offer(account: &mut Account) {
        let slot = Timetable::new(Rate::PerSecond(1000), 9 * SECOND, 1000).claim(SECOND).unwrap();
        let batches = vec![AcceptedBatch { id: ID, first: 0, txs: 600 }];
        account.on_sent(&slot);
        account.on_receipt(&slot, &Receipt { handled_txs: 600, batches, ..Receipt::default() });
    }

    #[test]
    fn only_commits_count_and_each_counts_once() {
        let mut account = Account::new(Duration::ZERO..9 * SECOND);
        offer(&mut account);
        let Totals { committed, refused, unconfirmed, .. } = account.totals;
        assert_eq!((committed, refused, unconfirmed), (0, 400, 600));
        account.on_commit(2 * SECOND, &COMMIT);
        account.on_commit(3 * SECOND, &COMMIT);
        assert_eq!((account.committed_in_window, account.totals.unconfirmed), (600, 0));
    }

    #[test]
    fn latency_runs_from_the_schedule_even_if_the_commit_overtakes_the_receipt() {
        let mut account = Account::new(Duration::ZERO..9 * SECOND);
        account.on_commit(2 * SECOND, &COMMIT);
        offer(&mut account);
        let mean_ms = account.latencies.percentiles().unwrap().mean;
        assert!((mean_ms - 1700.5).abs() < 1.0, "{mean_ms}");
    }
}
