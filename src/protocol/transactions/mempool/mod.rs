//! Transactions that wait for their commit.
//!
//! The node that accepts a batch *owns* it: it keeps it until it commits, and offers it again
//! whenever an attempt fails. A batch that another validator forwards here is kept for one proposal
//! only, and stays its sender's responsibility.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use crate::chain::{Batch, BatchId, BlockId, BlockLimits, ConsensusParams, Height, NodeId};
use crate::protocol::batch_limits;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error(
        "the mempool is full ({capacity_bytes} bytes); retry once some transactions have committed"
    )]
    Full { capacity_bytes: usize },
    // The Cosmos SDK looks for "tx too large", and above for "mempool is full".
    #[error("tx too large: a transaction of {bytes} bytes is over the chain's limit of {limit}")]
    TxTooLarge { bytes: u32, limit: u32 },
    #[error("the batch is too large; send fewer transactions at once")]
    BatchTooLarge,
}

/// How many of a batch's attempts are remembered.
const MAX_TRIED: usize = 64;

#[derive(Debug)]
struct Owned {
    batch: Arc<Batch>,
    place: Place,
    /// Its number in the order of arrival.
    arrival: u64,
    /// The nodes that were given it to propose, this one included, once for each attempt.
    tried: VecDeque<NodeId>,
    /// The [`Sequence`](super::sequence::Sequence) made it, and accounts for its transactions.
    is_sealed: bool,
}

/// Where an owned batch has gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Place {
    Waiting,
    /// In the body that this node is building.
    Building,
    /// With another node, until this height commits.
    Forwarded(Height),
    InBlock(BlockId),
}

#[derive(Debug)]
pub struct Mempool {
    params: ConsensusParams,
    limits: BlockLimits,
    allows_large_batches: bool,
    capacity_bytes: usize,
    owned: BTreeMap<BatchId, Owned>,
    by_place: BTreeSet<(Place, u64, BatchId)>,
    arrivals: u64,
    footprint_bytes: usize,
    waiting_bytes: usize,
    forwarded_bytes: usize,
    tx_bytes: usize,
    tx_count: u64,
    /// Batches that other validators have forwarded, each with the last height to propose it at.
    received: VecDeque<(Height, Arc<Batch>)>,
}

/// Counts the bookkeeping too, so that tiny transactions cannot take unbounded memory.
pub fn footprint_bytes(batch: &Batch) -> usize {
    batch.tx_bytes() + 20 * batch.tx_count() as usize + 400
}

pub fn fits_a_block(batch: &Batch, params: &ConsensusParams) -> bool {
    batch.largest_tx_bytes() <= params.max_tx_bytes
        && batch.tx_bytes() <= params.max_block_bytes as usize
        && batch.tx_count() <= params.max_block_txs
}

impl Mempool {
    pub fn new(params: ConsensusParams, capacity_bytes: usize) -> Self {
        Self {
            params,
            limits: BlockLimits::new(&params.widest(), None),
            allows_large_batches: false,
            capacity_bytes,
            owned: BTreeMap::new(),
            by_place: BTreeSet::new(),
            arrivals: 0,
            footprint_bytes: 0,
            waiting_bytes: 0,
            forwarded_bytes: 0,
            tx_bytes: 0,
            tx_count: 0,
            received: VecDeque::new(),
        }
    }

    /// A frame has room for a batch as large as one transaction. Only where no node of the first
    /// release can be a peer, since that would drop it.
    pub fn allow_large_batches(&mut self) {
        self.allows_large_batches = true;
    }

    fn max_batch_bytes(&self) -> usize {
        let large_bytes = if self.allows_large_batches { self.params.max_tx_bytes } else { 0 };
        batch_limits(&self.params).0.max(large_bytes as usize)
    }

    /// Its checks and the blocks that it fills go by these from now on. Returns those until now.
    pub fn set_params(&mut self, params: ConsensusParams) -> ConsensusParams {
        std::mem::replace(&mut self.params, params)
    }

    /// Gives up the batches that no block can hold under `params`.
    pub fn take_oversized(&mut self, params: &ConsensusParams) -> Vec<Arc<Batch>> {
        let oversized = self.owned.iter().filter(|(_, it)| !fits_a_block(&it.batch, params));
        let ids: Vec<_> = oversized.map(|(id, _)| *id).collect();
        ids.into_iter().filter_map(|id| Some(self.remove(id)?.batch)).collect()
    }

    pub fn set_limits(&mut self, limits: BlockLimits) {
        self.limits = limits;
    }

    pub fn check(&self, batch: &Batch) -> Result<(), Refusal> {
        if batch.largest_tx_bytes() > self.params.max_tx_bytes {
            return Err(Refusal::TxTooLarge {
                bytes: batch.largest_tx_bytes(),
                limit: self.params.max_tx_bytes,
            });
        }
        // A larger batch might fit in the frame that brought it, and not in the one that passes it on.
        let (max_bytes, max_txs) = (self.max_batch_bytes(), batch_limits(&self.params).1);
        #[cfg(test)]
        let max_bytes = if crate::planted::is(crate::planted::Bug::OversizedBatches) {
            self.params.max_block_bytes as usize
        } else {
            max_bytes
        };
        if batch.tx_count() > 1
            && (batch.tx_bytes() > max_bytes || batch.tx_count() as usize > max_txs)
        {
            return Err(Refusal::BatchTooLarge);
        }
        Ok(())
    }

    /// `other_bytes` of its capacity are in use elsewhere.
    pub fn check_room(&self, batch: &Batch, other_bytes: usize) -> Result<(), Refusal> {
        self.check(batch)?;
        let used_bytes = self.footprint_bytes + other_bytes;
        if used_bytes > 0
            && !self.owned.contains_key(&batch.id())
            && used_bytes + footprint_bytes(batch) > self.capacity_bytes
        {
            return Err(Refusal::Full { capacity_bytes: self.capacity_bytes });
        }
        Ok(())
    }

    pub fn own(&mut self, batch: Arc<Batch>) -> Result<(), Refusal> {
        self.check_room(&batch, 0)?;
        if self.owned.contains_key(&batch.id()) {
            return Ok(());
        }
        self.arrivals += 1;
        self.insert(Owned {
            batch,
            place: Place::Waiting,
            arrival: self.arrivals,
            tried: VecDeque::new(),
            is_sealed: false,
        });
        Ok(())
    }

    /// How many of `txs`, from the first on, fit in a batch and in a block. One always does.
    pub fn count_for_one_batch<'a>(&self, txs: impl Iterator<Item = &'a Arc<Batch>>) -> usize {
        let max_bytes = self.max_batch_bytes().min(self.limits.bytes as usize);
        let (mut bytes, mut gas) = (0, 0_u64);
        let fits = |(index, tx): &(usize, &Arc<Batch>)| {
            (bytes, gas) = (bytes + tx.tx_bytes(), gas.saturating_add(tx.gas()));
            *index == 0 || (bytes <= max_bytes && gas <= self.limits.gas)
        };
        txs.enumerate().take(batch_limits(&self.params).1).take_while(fits).count()
    }

    /// `new` waits, with the place in the queue and the attempts of `old`.
    pub fn replace_sealed(&mut self, old: Option<BatchId>, new: Option<Arc<Batch>>) {
        let old = old.and_then(|id| self.remove(id));
        let Some(batch) = new else { return };
        self.remove(batch.id());
        self.arrivals += 1;
        let (arrival, tried) =
            old.map_or((self.arrivals, VecDeque::new()), |old| (old.arrival, old.tried));
        self.insert(Owned { batch, place: Place::Waiting, arrival, tried, is_sealed: true });
    }

    pub fn is_waiting(&self, id: BatchId) -> bool {
        self.owned.get(&id).is_some_and(|owned| owned.place == Place::Waiting)
    }

    pub fn is_building(&self, id: BatchId) -> bool {
        self.owned.get(&id).is_some_and(|owned| owned.place == Place::Building)
    }

    /// Makes a batch wait again once the height `until` has committed, or else at once.
    pub fn postpone(&mut self, id: BatchId, until: Option<Height>) {
        self.relocate(id, until.map_or(Place::Waiting, Place::Forwarded));
    }

    /// The batches that are owned, other than a sealed one.
    pub fn batches(&self) -> impl Iterator<Item = &Arc<Batch>> {
        self.owned.values().filter(|owned| !owned.is_sealed).map(|owned| &owned.batch)
    }

    pub fn receive(&mut self, deadline: Height, batch: Arc<Batch>) {
        self.received.push_back((deadline, batch));
    }

    /// Lets this node's block at `height` carry what other nodes were to propose by then. Those batches
    /// stay forwarded, since the other node's block may yet commit instead.
    pub fn stand_in_for_takers(&mut self, height: Height) {
        let due = self.at(Place::Forwarded(Height(0)), Place::Forwarded(height));
        let due: Vec<_> = due.map(|id| (height, Arc::clone(&self.owned[&id].batch))).collect();
        self.received.extend(due);
    }

    pub fn is_half_full(&self) -> bool {
        self.footprint_bytes > self.capacity_bytes / 2
    }

    pub fn waiting_bytes(&self) -> usize {
        self.waiting_bytes
    }

    pub fn forwarded_bytes(&self) -> usize {
        self.forwarded_bytes
    }

    /// The transactions of [`Self::batches`], and their bytes.
    pub fn size(&self) -> (u64, u64) {
        (self.tx_count, self.tx_bytes as u64)
    }

    /// The nodes that the oldest waiting batch has been given to in vain; `None` if none waits.
    pub fn tried_by_next(&self) -> Option<&VecDeque<NodeId>> {
        let id = self.at(Place::Waiting, Place::Waiting).next()?;
        self.owned.get(&id).map(|owned| &owned.tried)
    }

    pub fn has_work_for(&self, height: Height) -> bool {
        self.waiting_bytes > 0 || self.received.iter().any(|(deadline, _)| *deadline >= height)
    }

    /// Whether it holds half a block's worth for the next one, or can take little more.
    pub fn has_plenty(&self, block_bytes: usize) -> bool {
        let received_bytes: usize = self.received.iter().map(|(_, batch)| batch.tx_bytes()).sum();
        self.waiting_bytes + received_bytes >= block_bytes / 2 || self.is_half_full()
    }

    /// Takes the oldest waiting batch, to be with `taker` until `deadline` commits.
    pub fn forward(&mut self, taker: NodeId, deadline: Height) -> Option<Arc<Batch>> {
        self.take_next(taker, Place::Forwarded(deadline), |_| true)
    }

    /// Fills the block of `me` at `height`, up to `max_bytes` but never below one batch. Batches
    /// that have failed before go first. Received ones follow, as they have cost bandwidth already.
    pub fn fill_block(&mut self, me: NodeId, height: Height, max_bytes: usize) -> Vec<Arc<Batch>> {
        let max_bytes = max_bytes.min(self.limits.bytes.min(self.params.max_block_bytes) as usize);
        let params = self.params;
        let (max_txs, max_gas) = (self.params.max_block_txs, self.limits.gas);
        let (mut bytes, mut txs, mut gas) = (0, 0, 0_u64);
        let mut fits = |batch: &Batch| {
            let with_it =
                (bytes + batch.tx_bytes(), txs + batch.tx_count(), gas.saturating_add(batch.gas()));
            let fits = fits_a_block(batch, &params)
                && (txs == 0
                    || (with_it.0 <= max_bytes && with_it.1 <= max_txs && with_it.2 <= max_gas));
            if fits {
                (bytes, txs, gas) = with_it;
            }
            fits
        };
        let mut batches = Vec::new();
        while let Some(batch) =
            self.take_next(me, Place::Building, |it| !it.tried.is_empty() && fits(&it.batch))
        {
            batches.push(batch);
        }
        let received =
            self.received.drain(..).filter(|(deadline, batch)| *deadline >= height && fits(batch));
        batches.extend(received.map(|(_, batch)| batch));
        while let Some(batch) = self.take_next(me, Place::Building, |it| fits(&it.batch)) {
            batches.push(batch);
        }
        batches
    }

    /// Moves the oldest waiting batch to `place`, if it is `wanted`, as an attempt by `proposer`.
    fn take_next(
        &mut self,
        proposer: NodeId,
        place: Place,
        wanted: impl FnOnce(&Owned) -> bool,
    ) -> Option<Arc<Batch>> {
        let id = self.at(Place::Waiting, Place::Waiting).next()?;
        let owned = self.owned.get_mut(&id)?;
        if !wanted(owned) {
            return None;
        }
        owned.tried.push_front(proposer);
        owned.tried.truncate(MAX_TRIED);
        let batch = Arc::clone(&owned.batch);
        self.relocate(id, place);
        Some(batch)
    }

    /// Notes the batches of a block that may commit. A forwarded one stays so: the block may hold
    /// another owner's copy, and its death would not mean that this one is lost.
    pub fn seen_in(&mut self, block: BlockId, batches: &[BatchId]) {
        for id in batches {
            if self.owned.get(id).is_some_and(|owned| owned.place == Place::Waiting) {
                self.relocate(*id, Place::InBlock(block));
            }
        }
    }

    pub fn abandon_building(&mut self) {
        self.recall(Place::Building, Place::Building);
    }

    pub fn abandon(&mut self, block: BlockId) {
        self.recall(Place::InBlock(block), Place::InBlock(block));
    }

    pub fn commit(&mut self, height: Height, batches: &[BatchId]) {
        for id in batches {
            self.withdraw(*id);
        }
        self.recall_forwarded(height);
        self.received.retain(|(deadline, _)| *deadline > height);
    }

    /// Takes back the batches that other nodes were to propose by `deadline`.
    pub fn recall_forwarded(&mut self, deadline: Height) {
        self.recall(Place::Forwarded(Height(0)), Place::Forwarded(deadline));
    }

    pub fn withdraw(&mut self, id: BatchId) {
        self.remove(id);
    }

    pub fn assert_invariants(&self) {
        let bytes_at = |wanted: fn(Place) -> bool| -> usize {
            let placed = self.owned.values().filter(|owned| wanted(owned.place));
            placed.map(|owned| owned.batch.tx_bytes()).sum()
        };
        assert_eq!(self.owned.len(), self.by_place.len());
        assert_eq!(self.tx_bytes, self.batches().map(|batch| batch.tx_bytes()).sum::<usize>());
        assert_eq!(self.waiting_bytes, bytes_at(|place| place == Place::Waiting));
        assert_eq!(self.forwarded_bytes, bytes_at(|place| matches!(place, Place::Forwarded(_))));
        assert!(self.footprint_bytes <= self.capacity_bytes || self.batches().count() == 1);
    }

    fn remove(&mut self, id: BatchId) -> Option<Owned> {
        let owned = self.owned.remove(&id)?;
        self.by_place.remove(&(owned.place, owned.arrival, id));
        if !owned.is_sealed {
            self.footprint_bytes -= footprint_bytes(&owned.batch);
            self.tx_bytes -= owned.batch.tx_bytes();
            self.tx_count -= u64::from(owned.batch.tx_count());
        }
        if let Some(bytes) = self.bytes_at(owned.place) {
            *bytes -= owned.batch.tx_bytes();
        }
        Some(owned)
    }

    fn insert(&mut self, owned: Owned) {
        self.by_place.insert((owned.place, owned.arrival, owned.batch.id()));
        if !owned.is_sealed {
            self.footprint_bytes += footprint_bytes(&owned.batch);
            self.tx_bytes += owned.batch.tx_bytes();
            self.tx_count += u64::from(owned.batch.tx_count());
        }
        if let Some(bytes) = self.bytes_at(owned.place) {
            *bytes += owned.batch.tx_bytes();
        }
        self.owned.insert(owned.batch.id(), owned);
    }

    fn bytes_at(&mut self, place: Place) -> Option<&mut usize> {
        match place {
            Place::Waiting => Some(&mut self.waiting_bytes),
            Place::Forwarded(_) => Some(&mut self.forwarded_bytes),
            Place::Building | Place::InBlock(_) => None,
        }
    }

    fn relocate(&mut self, id: BatchId, place: Place) {
        if let Some(owned) = self.remove(id) {
            self.insert(Owned { place, ..owned });
        }
    }

    /// The batches at the places from `first` to `last`, oldest first at each.
    fn at(&self, first: Place, last: Place) -> impl Iterator<Item = BatchId> {
        let range = (first, 0, BatchId([0; 16]))..=(last, u64::MAX, BatchId([0xff; 16]));
        self.by_place.range(range).map(|(.., id)| *id)
    }

    /// Makes the batches at these places wait again, in their old order.
    fn recall(&mut self, first: Place, last: Place) {
        for id in self.at(first, last).collect::<Vec<_>>() {
            self.relocate(id, Place::Waiting);
        }
    }
}

#[cfg(test)]
mod tests;
