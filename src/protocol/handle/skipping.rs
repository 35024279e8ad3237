//! Giving up on a proposer that seems dead, well before the round's timers would.
//!
//! A nil prevote is always safe. It costs a correct proposer its turn only if its header is overdue
//! and its votes have stopped reaching this node too.

use crate::chain::{InstanceId, Round, ValidatorIndex};
use crate::protocol::Replica;
use crate::protocol::consensus::{Fact, Timer};
use crate::protocol::state::timers::Wake;
use crate::protocol::time::millis;

impl Replica {
    /// Sets the time to look at the head's proposer. A later call can only bring it forward.
    pub(super) fn watch_proposer(&mut self) {
        let (instance, round) = (self.consensus.head(), self.consensus.round());
        let params = &self.params.consensus;
        let Some(proposer) =
            self.proposer(instance, round).filter(|_| params.skip_silent_proposers)
        else {
            return;
        };
        // A correct proposer that a relay has silenced may just be waiting for its heartbeat.
        let idles = round == Round::FIRST && self.demand < instance.height;
        let gap = if idles { millis(params.heartbeat_ms) } else { self.min_gap() };
        let due = (self.proposed_at(instance) + gap).max(self.now.moment);
        let grace = if self.attendance.is_silent(proposer) {
            self.patience()
        } else {
            self.patience().max(self.two_deltas(round) / 2)
        };
        self.timers.arm(Wake::SilentProposer { instance, round }, due + grace);
    }

    pub(super) fn on_silent_proposer(&mut self, instance: InstanceId, round: Round) {
        if !self.proposals.contains_key(&(instance, round))
            && self.proposer(instance, round).is_some_and(|it| self.seems_dead(it))
        {
            for timer in [Timer::Tree, Timer::Propose] {
                self.learn(instance, Fact::Expired { round, timer });
                self.advance_consensus();
            }
        }
    }

    /// Silence takes some commits to show, and a dead proposer holds those up. So it also counts
    /// that it has not voted on the last block.
    fn seems_dead(&self, proposer: ValidatorIndex) -> bool {
        self.seat().me != Some(proposer)
            && (self.attendance.is_silent(proposer)
                || self.attendance.stopped_short_of(proposer, self.committed()))
    }
}
