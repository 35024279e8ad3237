//! The batches that this node has handed over, until all their transactions are accounted for.
//!
//! The replica sends a batch again and again until a block holds it whole. Two rules end that when
//! a peer's application refuses some of it:
//!
//! - When a part of the batch commits, the rest takes its place in the mempool. The rest is not
//!   dropped, because a faulty peer may have left out good transactions.
//! - A batch is given up once several tries have come to nothing while the chain had room for it.
//!   Tries on a busy chain do not count, since a peer also drops what it has no room for.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use crate::chain::{Batch, BatchId, Body, Height, TxId};

/// From the second try on, the replica sends a batch to every peer that could take it.
const MAX_FAILED_TRIES: u8 = 4;

/// Copies that are sent within this many heights are one try.
const MIN_TRY_HEIGHTS: u64 = 32;

/// A batch that has not been sent for this long has left the mempool in some other way.
const FORGET_AFTER_HEIGHTS: u64 = 1024;

/// What to do to the mempool.
#[derive(Debug, PartialEq, Eq)]
pub enum Change {
    /// The batch's other transactions have committed.
    Replace {
        batch: BatchId,
        rest: Option<Arc<Batch>>,
    },
    GiveUp(Arc<Batch>),
}

/// How far the chain had come at some moment.
#[derive(Clone, Copy, Default)]
struct Progress {
    height: Height,
    busy_blocks: u64,
}

struct Sent {
    batch: Arc<Batch>,
    last_try: Progress,
    failed_tries: u8,
}

#[derive(Default)]
pub struct Outstanding {
    now: Progress,
    batches: HashMap<BatchId, Sent>,
    /// A batch that holds each transaction.
    holders: HashMap<TxId, BatchId>,
}

impl Outstanding {
    pub fn after(height: Height) -> Self {
        Self { now: Progress { height, busy_blocks: 0 }, ..Self::default() }
    }

    /// The replica has sent `batch` to a peer.
    pub fn sent(&mut self, batch: Arc<Batch>) -> Option<Change> {
        let Some(sent) = self.batches.get_mut(&batch.id()) else {
            self.insert(batch, 0);
            return None;
        };
        let heights = self.now.height.0 - sent.last_try.height.0;
        if heights >= MIN_TRY_HEIGHTS {
            let had_room = self.now.busy_blocks - sent.last_try.busy_blocks < heights / 4;
            sent.failed_tries += u8::from(had_room);
            sent.last_try = self.now;
        }
        if sent.failed_tries < MAX_FAILED_TRIES {
            return None;
        }
        self.remove(batch.id());
        Some(Change::GiveUp(batch))
    }

    /// `is_busy` says whether the block suggests that mempools are full.
    pub fn executed(&mut self, height: Height, body: &Body, is_busy: bool) -> Vec<Change> {
        self.now = Progress { height, busy_blocks: self.now.busy_blocks + u64::from(is_busy) };
        let (mut changes, mut start) = (Vec::new(), 0);
        for (id, end) in body.batch_ids().iter().zip(body.batch_ends()) {
            let txs = &body.tx_ids()[std::mem::replace(&mut start, *end) as usize..*end as usize];
            if self.remove(*id).is_none() {
                changes.extend(self.take_out(txs));
            }
        }
        if height.0.is_multiple_of(MIN_TRY_HEIGHTS) {
            self.forget_old();
        }
        changes
    }

    /// Takes `committed` out of the batch that they are a part of, if there is one.
    fn take_out(&mut self, committed: &[TxId]) -> Option<Change> {
        let id = *self.holders.get(committed.first()?)?;
        let committed: HashSet<_> = committed.iter().collect();
        let own: HashSet<_> = self.batches.get(&id)?.batch.tx_ids().iter().collect();
        if !committed.is_subset(&own) {
            return None;
        }
        let Sent { batch, failed_tries, .. } = self.remove(id)?;
        let rest = batch.txs().zip(batch.tx_ids()).filter(|(_, id)| !committed.contains(id));
        let rest = Batch::from_txs(&rest.map(|(tx, _)| tx).collect::<Vec<_>>()).ok().map(Arc::new);
        if let Some(rest) = &rest {
            self.insert(Arc::clone(rest), failed_tries);
        }
        Some(Change::Replace { batch: id, rest })
    }

    fn forget_old(&mut self) {
        let oldest = self.now.height.minus(FORGET_AFTER_HEIGHTS);
        let old = self.batches.iter().filter(|(_, sent)| sent.last_try.height < oldest);
        for id in old.map(|(id, _)| *id).collect::<Vec<_>>() {
            self.remove(id);
        }
    }

    fn insert(&mut self, batch: Arc<Batch>, failed_tries: u8) {
        self.holders.extend(batch.tx_ids().iter().map(|tx| (*tx, batch.id())));
        self.batches.insert(batch.id(), Sent { batch, last_try: self.now, failed_tries });
    }

    fn remove(&mut self, id: BatchId) -> Option<Sent> {
        let sent = self.batches.remove(&id)?;
        for tx in sent.batch.tx_ids() {
            if self.holders.get(tx) == Some(&id) {
                self.holders.remove(tx);
            }
        }
        Some(sent)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn batch(txs: &[&str]) -> Arc<Batch> {
        Arc::new(Batch::from_txs(txs).unwrap())
    }

    fn commit(outstanding: &mut Outstanding, txs: &[&str]) -> Vec<Change> {
        let body = Body::build(&[batch(&["other"]), batch(txs)]).unwrap();
        outstanding.executed(outstanding.now.height.next(), &body, false)
    }

    fn pass(outstanding: &mut Outstanding, heights: u64, is_busy: bool) {
        for _ in 0..heights {
            outstanding.executed(outstanding.now.height.next(), &Body::default(), is_busy);
        }
    }

    fn is_empty(outstanding: &Outstanding) -> bool {
        outstanding.batches.is_empty() && outstanding.holders.is_empty()
    }

    #[test]
    fn what_a_peer_leaves_out_of_a_batch_is_kept_until_it_commits() {
        let (mut outstanding, whole) = (Outstanding::default(), batch(&["a", "b", "c"]));
        outstanding.sent(Arc::clone(&whole));
        assert_eq!(commit(&mut outstanding, &["a", "not ours"]), []);
        let rest = Some(batch(&["a", "c"]));
        assert_eq!(commit(&mut outstanding, &["b"]), [Change::Replace { batch: whole.id(), rest }]);
        assert_eq!(commit(&mut outstanding, &["a", "c"]), []);
        assert!(is_empty(&outstanding));
    }

    #[test]
    fn a_batch_is_given_up_only_after_tries_for_which_the_chain_had_room() {
        let (mut outstanding, refused) = (Outstanding::default(), batch(&["a"]));
        let mut try_after = |heights, is_busy| {
            pass(&mut outstanding, heights, is_busy);
            outstanding.sent(Arc::clone(&refused))
        };
        assert!((0..20).all(|_| try_after(64, true).is_none()));
        assert!((0..20).all(|_| try_after(0, false).is_none()));
        assert!((1..MAX_FAILED_TRIES).all(|_| try_after(64, false).is_none()));
        assert_eq!(try_after(64, false), Some(Change::GiveUp(Arc::clone(&refused))));
        assert!(is_empty(&outstanding));
    }

    #[test]
    fn a_batch_that_is_no_longer_sent_is_forgotten() {
        let mut outstanding = Outstanding::default();
        outstanding.sent(batch(&["a"]));
        pass(&mut outstanding, FORGET_AFTER_HEIGHTS + MIN_TRY_HEIGHTS, false);
        assert!(is_empty(&outstanding));
    }
}
