//! The transactions that must execute in the order in which this node accepted them.
//!
//! The oldest of them are sealed into one batch, which the mempool treats like any other. No second
//! batch leaves until that one has committed or come back, so no route, failed round or pipeline can
//! reorder them. The batch grows with the backlog, so waiting costs little throughput.
//!
//! Invariants:
//! - Every batch that is sealed is a prefix of what has not committed. So stale copies, in whatever
//!   order they commit, only repeat transactions.
//! - A transaction leaves by its commit, or with an [`Action::Dropped`].

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::mempool::{Mempool, fits_a_block, footprint_bytes};
use crate::chain::{Batch, BatchId, Body, ConsensusParams, Height, TxId};
use crate::protocol::context::Context;
use crate::protocol::outbox::{Outbox, Wake};
use crate::protocol::{Action, DropReason, Moment};

/// A transaction is dropped once it has been passed over this often.
const MAX_STRIKES: u8 = 4;

/// A full node hands its batch over again once both have passed. All its clients wait meanwhile.
const HANDED_HEIGHTS: u64 = 4;
const HANDED_TIME: Duration = Duration::from_secs(2);

#[derive(Debug)]
struct Entry {
    /// The transaction alone.
    tx: Arc<Batch>,
    strikes: u8,
    /// It is to be dropped once no proposer has it.
    doom: Option<DropReason>,
}

/// The batch in the mempool.
#[derive(Debug)]
struct Sealed {
    id: BatchId,
    /// It holds this many of the first entries.
    count: usize,
    is_full: bool,
    /// The last commit and the time, when it last waited here.
    here_at: (Height, Moment),
    /// Whether a block has been empty since then. A busy chain may just have had no room for it.
    had_room: bool,
}

#[derive(Debug, Default)]
pub struct Sequence {
    entries: VecDeque<Entry>,
    ids: HashSet<TxId>,
    sealed: Option<Sealed>,
    any_doomed: bool,
    tx_bytes: usize,
    footprint_bytes: usize,
    /// The last block that held one of these transactions.
    committed_at: Height,
}

impl Entry {
    fn id(&self) -> TxId {
        self.tx.tx_ids()[0]
    }
}

impl Sequence {
    /// The number of transactions, and their bytes.
    pub fn size(&self) -> (u64, u64) {
        (self.entries.len() as u64, self.tx_bytes as u64)
    }

    pub fn footprint_bytes(&self) -> usize {
        self.footprint_bytes
    }

    pub fn txs(&self) -> impl Iterator<Item = &Arc<Batch>> {
        self.entries.iter().map(|entry| &entry.tx)
    }

    pub fn is_sealed(&self, batch: BatchId) -> bool {
        self.sealed.as_ref().is_some_and(|sealed| sealed.id == batch)
    }

    /// `tx` holds one transaction. One that is here already keeps its place.
    pub fn push(&mut self, tx: Arc<Batch>) {
        let &[id] = tx.tx_ids() else { return };
        if self.ids.insert(id) {
            self.tx_bytes += tx.tx_bytes();
            self.footprint_bytes += footprint_bytes(&tx);
            self.entries.push_back(Entry { tx, strikes: 0, doom: None });
        } else if self.any_doomed {
            self.entries.iter_mut().filter(|it| it.id() == id).for_each(|it| it.doom = None);
        }
    }

    /// The application's check no longer passes these, for the reason that comes with each.
    pub fn evict(&mut self, refused: Vec<(TxId, String)>) {
        let mut refused: HashMap<_, _> = refused.into_iter().collect();
        for entry in &mut self.entries {
            if let Some(log) = refused.remove(&entry.id()) {
                (entry.doom, self.any_doomed) = (Some(DropReason::Recheck(log)), true);
            }
        }
    }

    /// `params` are in force. The mempool has given up the batches in `oversized`.
    pub fn on_limits_in_force(&mut self, params: &ConsensusParams, oversized: &[Arc<Batch>]) {
        self.sealed.take_if(|sealed| oversized.iter().any(|batch| batch.id() == sealed.id));
        for entry in self.entries.iter_mut().filter(|entry| !fits_a_block(&entry.tx, params)) {
            (entry.doom, self.any_doomed) = (Some(DropReason::TooLarge), true);
        }
    }

    /// Seals a batch if it is time, or brings one that waits here up to date.
    pub fn advance(&mut self, cx: &Context, mempool: &mut Mempool, out: &mut Outbox) {
        let here_at = (cx.chain.committed(), cx.now());
        let Some(sealed) = &mut self.sealed else {
            self.drop_doomed(out);
            if !self.entries.is_empty() && self.is_time_to_seal(cx, out) {
                self.seal(cx, mempool);
            }
            return;
        };
        let is_full_node = cx.chain.epoch().me.is_none();
        let (height, at) = sealed.here_at;
        if is_full_node && here_at.0 >= height.plus(HANDED_HEIGHTS) && here_at.1 >= at + HANDED_TIME
        {
            mempool.postpone(sealed.id, None);
        }
        if !mempool.is_waiting(sealed.id) {
            return;
        }
        sealed.here_at = here_at;
        let (count, is_full) = (sealed.count, sealed.is_full);
        if std::mem::take(&mut sealed.had_room) && is_full_node {
            self.strike(count, &HashSet::new(), &DropReason::Untaken);
        }
        // Sealing copies the batch, so it must not happen for every transaction.
        if self.drop_doomed(out) || (!is_full && self.entries.len() > count + count / 8) {
            self.seal(cx, mempool);
        }
    }

    /// This node is about to fill a block.
    pub fn top_up(&mut self, cx: &Context, mempool: &mut Mempool, out: &mut Outbox) {
        if self.sealed.as_ref().is_none_or(|sealed| mempool.is_waiting(sealed.id)) {
            self.drop_doomed(out);
            self.seal(cx, mempool);
        }
    }

    /// Where blocks are far apart, the batch leaves just in time for the next, so that it holds
    /// most of what arrives until then. A full node's has to pass a validator's check first, which
    /// needs the state after the batch before it.
    fn is_time_to_seal(&self, cx: &Context, out: &mut Outbox) -> bool {
        let (gap, delivery) = (cx.chain.min_block_gap(), cx.chain.delivery_timeout());
        let lead = match cx.chain.epoch().me {
            Some(_) => delivery.max(gap / 8),
            None if cx.chain.timeline().executed() < self.committed_at => return false,
            None => (2 * delivery).max(gap / 2),
        };
        let due = cx.parent_proposed_at(cx.next_instance()) + gap.saturating_sub(lead);
        if cx.now() < due {
            out.timers.arm(Wake::Seal, due);
        }
        cx.now() >= due
    }

    /// Puts the oldest transactions in the mempool, in the place of the batch that waits there.
    fn seal(&mut self, cx: &Context, mempool: &mut Mempool) {
        let count = mempool.count_for_one_batch(self.txs());
        let batch = Batch::join(self.txs().take(count).map(|tx| &**tx)).ok().map(Arc::new);
        let sealed = batch.as_ref().map(|batch| Sealed {
            id: batch.id(),
            count,
            is_full: count < self.entries.len(),
            here_at: (cx.chain.committed(), cx.now()),
            had_room: false,
        });
        let old = std::mem::replace(&mut self.sealed, sealed);
        mempool.replace_sealed(old.map(|old| old.id), batch);
    }

    /// This node has built `body`. Call it before the mempool hears of that.
    pub fn on_built(&mut self, cx: &Context, mempool: &mut Mempool, body: &Body) {
        let Some(Sealed { id, count, .. }) = self.sealed else { return };
        if !mempool.is_building(id) || body.batch_ids().contains(&id) {
            return;
        }
        // The application has changed the batch. What it kept must commit or fail before the rest goes on.
        mempool.postpone(id, Some(cx.chain.head().height));
        let kept = self.among(body);
        self.strike(self.last_of(&kept).unwrap_or(count), &kept, &DropReason::LeftOut);
    }

    pub fn on_commit(&mut self, cx: &Context, mempool: &mut Mempool, height: Height, body: &Body) {
        let committed = self.among(body);
        if let Some(sealed) = &mut self.sealed {
            sealed.had_room |= body.tx_count() == 0 && !mempool.is_waiting(sealed.id);
        }
        if committed.is_empty() {
            return;
        }
        if let Some(last) = self.last_of(&committed) {
            if cx.chain.epoch().me.is_none() {
                self.strike(last, &committed, &DropReason::Untaken);
            }
            mempool.replace_sealed(self.sealed.take().map(|sealed| sealed.id), None);
        }
        self.committed_at = height;
        self.remove(|entry| committed.contains(&entry.id()));
    }

    fn among(&self, body: &Body) -> HashSet<TxId> {
        if self.ids.is_empty() {
            return HashSet::new();
        }
        body.tx_ids().iter().filter(|id| self.ids.contains(id)).copied().collect()
    }

    /// The place of the last transaction of the sealed batch that is among `ids`.
    fn last_of(&self, ids: &HashSet<TxId>) -> Option<usize> {
        let count = self.sealed.as_ref()?.count;
        self.entries.range(..count).rposition(|entry| ids.contains(&entry.id()))
    }

    /// The first `count` transactions were passed over, except those `taken`. Those behind the last
    /// one that was taken are not among them, since the block may have been full.
    fn strike(&mut self, count: usize, taken: &HashSet<TxId>, reason: &DropReason) {
        for entry in self.entries.range_mut(..count).filter(|it| !taken.contains(&it.id())) {
            entry.strikes = entry.strikes.saturating_add(1);
            if entry.strikes >= MAX_STRIKES {
                entry.doom.get_or_insert_with(|| reason.clone());
                self.any_doomed = true;
            }
        }
    }

    /// Returns whether there may have been any. If so, a batch that is sealed must be sealed again.
    fn drop_doomed(&mut self, out: &mut Outbox) -> bool {
        let any = std::mem::take(&mut self.any_doomed);
        if any {
            for Entry { tx, doom, .. } in &self.entries {
                if let Some(reason) = doom.clone() {
                    out.act(Action::Dropped { tx: Arc::clone(tx), reason });
                }
            }
            self.remove(|entry| entry.doom.is_some());
        }
        any
    }

    fn remove(&mut self, leaves: impl Fn(&Entry) -> bool) {
        self.entries.retain(|entry| {
            let leaves = leaves(entry);
            if leaves {
                self.ids.remove(&entry.id());
                self.tx_bytes -= entry.tx.tx_bytes();
                self.footprint_bytes -= footprint_bytes(&entry.tx);
            }
            !leaves
        });
    }

    pub fn assert_invariants(&self) {
        assert_eq!(self.ids.len(), self.entries.len());
        assert!(self.sealed.as_ref().is_none_or(|sealed| sealed.count <= self.entries.len()));
    }
}
