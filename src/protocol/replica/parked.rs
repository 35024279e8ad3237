//! Messages that came too early: a chunk before its header, a header before its parent's.

use std::cell::OnceCell;
use std::collections::{BTreeMap, VecDeque};

use crate::protocol::{LinkId, Message, Moment};

/// How many blocks' worth of messages may be parked.
const PARKED_BLOCKS: usize = 4;

/// What a message is taken to cost beside its bytes. This bounds their number too.
const OVERHEAD_BYTES: usize = 8192;

#[derive(Debug)]
pub struct Early {
    pub link: LinkId,
    pub message: Message,
    pub since: Moment,
    /// Worked out once, as a message may be offered and parked again many times.
    cost_bytes: OnceCell<usize>,
}

impl Early {
    pub fn new(link: LinkId, message: Message, since: Moment) -> Self {
        Self { link, message, since, cost_bytes: OnceCell::new() }
    }
}

#[derive(Debug)]
pub struct Parked {
    capacity_bytes: usize,
    bytes: usize,
    /// Each link's bytes and messages.
    queues: BTreeMap<LinkId, (usize, VecDeque<Early>)>,
}

fn cost(early: &Early) -> usize {
    *early.cost_bytes.get_or_init(|| early.message.frame_bytes() + OVERHEAD_BYTES)
}

impl Parked {
    pub fn for_blocks_of(max_block_bytes: usize) -> Self {
        Self::new(PARKED_BLOCKS * max_block_bytes.max(4_000_000))
    }

    pub fn make_room_for(&mut self, max_block_bytes: usize) {
        self.capacity_bytes = self.capacity_bytes.max(PARKED_BLOCKS * max_block_bytes);
    }

    fn new(capacity_bytes: usize) -> Self {
        Self { capacity_bytes, bytes: 0, queues: BTreeMap::new() }
    }

    /// When it is full, the link that holds the most loses its oldest, so none can crowd out another.
    pub fn push(&mut self, early: Early) {
        let (bytes, queue) = self.queues.entry(early.link).or_default();
        let added = cost(&early);
        *bytes += added;
        self.bytes += added;
        queue.push_back(early);
        while self.bytes > self.capacity_bytes
            && let Some((bytes, queue)) = self.queues.values_mut().max_by_key(|(bytes, _)| *bytes)
            && let Some(oldest) = queue.pop_front()
        {
            *bytes -= cost(&oldest);
            self.bytes -= cost(&oldest);
        }
    }

    pub fn take_all(&mut self) -> impl Iterator<Item = Early> + use<> {
        self.bytes = 0;
        std::mem::take(&mut self.queues).into_values().flat_map(|(_, queue)| queue)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chain::Height;
    use crate::protocol::Control;

    #[test]
    fn a_flood_displaces_only_the_flooders_messages() {
        let early = |link| Early::new(LinkId(link), Control::Demand(Height(1)).into(), Moment(0));
        let mut parked = Parked::new(10 * cost(&early(0)));
        parked.push(early(1));
        (0..1000).for_each(|_| parked.push(early(2)));
        let links: Vec<u64> = parked.take_all().map(|early| early.link.0).collect();
        assert_eq!(links, [1, 2, 2, 2, 2, 2, 2, 2, 2, 2]);
    }
}
