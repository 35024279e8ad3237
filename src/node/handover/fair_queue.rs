//! Batches that wait for the application's check. Links take turns, and share a bound in bytes.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;

use crate::chain::Batch;
use crate::protocol::LinkId;

/// A link's turn ends with the batch that reaches this, so that tiny batches are checked together.
const TURN_BYTES: usize = 64_000;

#[derive(Default)]
struct Waiting {
    batches: VecDeque<Arc<Batch>>,
    bytes: usize,
}

pub struct FairQueue {
    capacity_bytes: usize,
    bytes: usize,
    /// None of these is empty.
    links: BTreeMap<LinkId, Waiting>,
    last_turn: Option<LinkId>,
}

/// With the ids, the offsets and the batch itself.
fn memory_bytes(batch: &Batch) -> usize {
    batch.tx_bytes() + 24 * batch.tx_count() as usize + 400
}

impl FairQueue {
    pub fn new(capacity_bytes: usize) -> Self {
        Self { capacity_bytes, bytes: 0, links: BTreeMap::new(), last_turn: None }
    }

    /// When it is full, the link with the most waiting loses its newest batch, which the sender
    /// will hand over again. A lone batch always fits.
    pub fn push(&mut self, link: LinkId, batch: Arc<Batch>) {
        let (bytes, waiting) = (memory_bytes(&batch), self.links.entry(link).or_default());
        waiting.batches.push_back(batch);
        waiting.bytes += bytes;
        self.bytes += bytes;
        while self.bytes > self.capacity_bytes.max(bytes)
            && let Some((&longest, _)) = self.links.iter().max_by_key(|(_, waiting)| waiting.bytes)
        {
            self.take(longest, VecDeque::pop_back);
        }
    }

    pub fn forget(&mut self, link: LinkId) {
        self.bytes -= self.links.remove(&link).map_or(0, |waiting| waiting.bytes);
    }

    /// The oldest batches of the next link.
    pub fn next_turn(&mut self) -> Option<(LinkId, Vec<Arc<Batch>>)> {
        let mut later = self.links.range((self.last_turn.map_or(Unbounded, Excluded), Unbounded));
        let link = *later.next().or(self.links.first_key_value())?.0;
        self.last_turn = Some(link);
        let (before, mut batches) = (self.bytes, Vec::new());
        while before - self.bytes < TURN_BYTES
            && let Some(batch) = self.take(link, VecDeque::pop_front)
        {
            batches.push(batch);
        }
        Some((link, batches))
    }

    fn take(
        &mut self,
        link: LinkId,
        pop: fn(&mut VecDeque<Arc<Batch>>) -> Option<Arc<Batch>>,
    ) -> Option<Arc<Batch>> {
        let waiting = self.links.get_mut(&link)?;
        let batch = pop(&mut waiting.batches)?;
        waiting.bytes -= memory_bytes(&batch);
        self.bytes -= memory_bytes(&batch);
        if waiting.batches.is_empty() {
            self.links.remove(&link);
        }
        Some(batch)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn batch(byte: u8) -> Arc<Batch> {
        Arc::new(Batch::from_txs(&[vec![byte; TURN_BYTES]]).unwrap())
    }

    /// The link and the byte of each batch, in the order of their turns.
    fn drain(queue: &mut FairQueue) -> Vec<(u64, u8)> {
        let turns = std::iter::from_fn(|| queue.next_turn());
        turns.map(|(link, batches)| (link.0, batches[0].data()[0])).collect()
    }

    #[test]
    fn a_link_that_floods_loses_only_its_own_batches_and_gets_only_its_turn() {
        let mut queue = FairQueue::new(5 * memory_bytes(&batch(0)));
        (0..100).for_each(|byte| queue.push(LinkId(1), batch(byte)));
        (0..2).for_each(|byte| queue.push(LinkId(2), batch(byte)));
        (100..200).for_each(|byte| queue.push(LinkId(1), batch(byte)));
        assert_eq!(drain(&mut queue), [(1, 0), (2, 0), (1, 1), (2, 1), (1, 2)]);
    }

    #[test]
    fn a_closed_link_leaves_its_room_and_a_lone_batch_always_fits() {
        let mut queue = FairQueue::new(1);
        queue.push(LinkId(1), batch(1));
        queue.forget(LinkId(1));
        queue.push(LinkId(2), batch(2));
        assert_eq!(drain(&mut queue), [(2, 2)]);
    }
}
