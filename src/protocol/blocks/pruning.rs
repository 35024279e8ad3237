//! Dropping the blocks that can no longer commit, and those that the block log can serve.

use std::collections::BTreeSet;

use super::BlockPool;
use crate::chain::{BlockId, Header, Height};
use crate::protocol::Stage;
use crate::protocol::context::Chain;
use crate::protocol::outbox::{Outbox, Signal};
use crate::protocol::time::millis;

/// How many blocks' worth of executed blocks stay in memory, for peers that lag.
const CACHED_BLOCKS: u64 = 8;

impl BlockPool {
    /// Removes and returns the blocks that conflict with `committed`. One whose parent is missing
    /// stays: blocks are stored in any order, so a restart can leave gaps.
    pub fn on_commit(
        &mut self,
        chain: &Chain,
        committed: &Header,
        out: &mut Outbox,
    ) -> BTreeSet<BlockId> {
        self.report_stage(chain, committed.id(), Stage::Committed, out);
        let mut orphans = BTreeSet::new();
        for header in self.from(committed.height).map(|block| block.header()) {
            let conflicts = match header.height.0 - committed.height.0 {
                0 => header.id() != committed.id(),
                1 => header.parent != committed.id(),
                _ => orphans.contains(&header.parent),
            };
            if conflicts {
                orphans.insert(header.id());
            }
        }
        orphans.iter().for_each(|id| self.remove(*id, out));
        orphans
    }

    pub fn on_head_advanced(&mut self, chain: &Chain) {
        self.proposals.retain(|(instance, _), proposal| {
            instance.height >= chain.head().height && self.by_id.contains_key(&proposal.header.id())
        });
    }

    /// Drops executed blocks once their tree timers are past, or sooner if they take too much
    /// memory. The block log serves them from then on.
    pub fn evict_executed(&mut self, chain: &Chain, out: &mut Outbox) {
        let params = &chain.params().consensus;
        let lifetime = 4 * millis(params.tree_timer_ms);
        let mut room = Some(CACHED_BLOCKS * u64::from(params.max_block_bytes));
        let executed = self
            .from(Height(0))
            .rev()
            .filter(|block| block.height() <= chain.timeline().executed());
        let mut evicted = Vec::new();
        for (newer, block) in (0..).zip(executed) {
            room = room.and_then(|room| room.checked_sub(block.header().body_bytes.into()));
            if room.is_none()
                || newer > 4 * params.window.max(4)
                || chain.now() - block.seen_at() > lifetime
            {
                evicted.push(block.id());
            }
        }
        evicted.into_iter().for_each(|id| self.remove(id, out));
    }

    fn remove(&mut self, id: BlockId, out: &mut Outbox) {
        if let Some(block) = self.by_id.remove(&id) {
            self.by_height.remove(&(block.height(), id));
            out.signal(Signal::BlockRemoved(id));
        }
    }
}
