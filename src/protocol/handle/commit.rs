//! Committing blocks, and hearing back from their execution.

use std::sync::Arc;
use std::time::Duration;

use crate::chain::{Height, Subject};
use crate::protocol::consensus::Timer;
use crate::protocol::state::blocks::Block;
use crate::protocol::state::timers::Wake;
use crate::protocol::time::millis;
use crate::protocol::{Action, Executed, Replica, Stage, StorageAction};

/// How many blocks' worth of executed blocks stay in memory, for peers that lag.
const CACHED_BLOCKS: u64 = 8;

impl Replica {
    /// `subject` is what the quorum precommitted.
    pub(super) fn commit(&mut self, subject: Subject) {
        let block = subject.block.and_then(|id| self.blocks.get(&id));
        let (Some(block), Some(body), Some(certificate)) = (
            block,
            block.and_then(|block| block.body().cloned()),
            self.votes.certified(&subject).cloned(),
        ) else {
            // Going on would leave a gap in the chain.
            unreachable!("a block and its certificate are kept until their height is decided");
        };
        let (header, now) = (Arc::clone(&block.header), self.now.moment);
        self.last_seen_at = block.seen_at;
        self.last = Some(Arc::clone(&header));
        self.end_stage(header.id(), Stage::Committed);

        self.mempool.commit(header.height, body.batch_ids());
        self.operations.commit(header.height, &header.operations);
        let me = self.schedule.at(header.height).me;
        let is_own = |it: &Block| it.header.height == header.height && Some(it.header.author) == me;
        if self.blocks.from(header.height).any(is_own) {
            self.lost_its_turn = Some(header.author) != me;
        }
        let orphans = self.blocks.orphaned_by(&header);
        for dead in &orphans {
            self.blocks.remove(dead);
            self.mempool.abandon(*dead);
        }
        if !orphans.is_empty() {
            self.locate_batches(header.height.next());
        }
        self.counters.committed_bytes += u64::from(header.body_bytes);
        self.pacer.count_commit(now, header.body_bytes.into());
        self.attendance.count_commit(now);
        self.tree_delay = self.tree_delay * 31 / 32;
        if !Arc::ptr_eq(
            &self.schedule.at(header.height).plan,
            &self.schedule.at(header.height.next()).plan,
        ) {
            self.follow_view();
        }
        self.act(Action::Storage(StorageAction::Commit { header, certificate, body }));
    }

    pub(super) fn after_commits(&mut self) {
        let (head, floor) = (self.consensus.head(), self.floor());
        self.proposals.retain(|(instance, _), proposal| {
            instance.height >= head.height && self.blocks.get(&proposal.header.id()).is_some()
        });
        self.votes.forget_below(floor);
        self.signing.forget_to(floor.minus(1));
        self.timers.retain(|wake| match wake {
            Wake::Round { instance, timer: Timer::Tree, .. } if *instance != head => {
                self.blocks.decided(instance.height).is_some()
            }
            Wake::Round { instance, .. } | Wake::SilentProposer { instance, .. } => {
                *instance == head
            }
            _ => true,
        });
        if self.is_behind() {
            self.attendance.pardon(self.now.moment);
        }
        // Nodes that do not vote learn of each block this way.
        self.send_status(self.peers.links_where(|peer| peer.index.is_none()));
        self.stirred = true;
    }

    pub(in crate::protocol) fn on_executed(&mut self, executed: Executed) {
        let new_view =
            self.follow_membership(Arc::clone(&executed.membership)) || executed.plan.is_some();
        self.schedule.record(executed, self.floor());
        if new_view {
            self.follow_view();
        }
        self.evict_blocks();
        (self.stirred, self.unblocked) = (true, true);
        if !self.is_member() || self.is_behind() {
            self.arm(Wake::Repair, Duration::ZERO);
        }
    }

    /// Drops executed blocks once their tree timers are past, or sooner if they take too much
    /// memory. The block log serves them from then on.
    pub(super) fn evict_blocks(&mut self) {
        let params = &self.params.consensus;
        let lifetime = 4 * millis(params.tree_timer_ms);
        let mut room = Some(CACHED_BLOCKS * u64::from(params.max_block_bytes));
        let executed = self
            .blocks
            .from(Height(0))
            .rev()
            .filter(|block| block.header.height <= self.schedule.executed());
        let mut evicted = Vec::new();
        for (newer, block) in (0..).zip(executed) {
            room = room.and_then(|room| room.checked_sub(block.header.body_bytes.into()));
            if room.is_none()
                || newer > 4 * params.window.max(4)
                || self.now.moment - block.seen_at > lifetime
            {
                evicted.push(block.header.id());
            }
        }
        for id in evicted {
            self.blocks.remove(&id);
        }
    }
}
