//! When the head's proposal is overdue, whether its proposer is dead or only slow.

use std::time::Duration;

use super::{Current, Timeouts, gives_second_chances};
use crate::chain::{Height, NodeId, Round, ValidatorIndex};
use crate::protocol::Moment;
use crate::protocol::blocks::Block;
use crate::protocol::capacity::Capacity;
use crate::protocol::complaints::Complaints;
use crate::protocol::consensus::{Fact, Opening};
use crate::protocol::context::{Chain, Context};
use crate::protocol::dissemination::Disseminator;
use crate::protocol::outbox::{Outbox, Wake};
use crate::protocol::time::millis;
use crate::protocol::votes::Attendance;

/// A body may take this many times as long as those of other authors have.
const BODY_SLACK: u32 = 3;

/// Whether this node and the neighbours that it hears hold over half of its neighbourhood's power.
fn is_connected(cx: &Context, me: ValidatorIndex) -> bool {
    let plan = &cx.chain.epoch().plan;
    let heard = |index| {
        let peer = cx.peers.link_to(plan, index).and_then(|link| cx.peers.get(link));
        index == me || peer.is_some_and(|peer| peer.is_responsive(cx.now()))
    };
    let everyone = || plan.neighbours(me).map(|(index, _)| index).chain([me]);
    let power = |index| plan.validators().power(index).0;
    everyone().filter(|it| heard(*it)).map(power).sum::<u64>()
        > everyone().map(power).sum::<u64>() / 2
}

/// Whether the ledger has suspended `id`, in a view that may not be in force yet.
fn is_suspended(chain: &Chain, id: &NodeId) -> bool {
    let latest = chain.membership().latest_view();
    latest.index_of(id).is_some_and(|index| !latest.is_active(index))
}

impl Timeouts {
    /// How long a correct proposer may trail this node: time for a repair, or a slow sync.
    pub(super) fn grace(&self, chain: &Chain) -> Duration {
        let half_delta = millis(chain.params().consensus.delta_ms) / 2;
        chain.delivery_timeout().max(half_delta) + self.growth.extra(chain)
    }

    /// Only what the links need, for a proposer that is known to be down or slow.
    fn least_grace(&self, chain: &Chain) -> Duration {
        chain.delivery_timeout() / 2 + self.growth.extra(chain)
    }

    /// Sets the time to look at the head's proposal.
    pub fn watch(
        &self,
        cx: &Context,
        attendance: &Attendance,
        disseminator: &Disseminator,
        complaints: &Complaints,
        out: &mut Outbox,
    ) {
        if let Some((deadline, _)) = self.pending(cx, attendance, disseminator, complaints) {
            out.timers.arm(Wake::ProposalOverdue, deadline);
        }
    }

    /// The deadline of the head's proposal, if this node is waiting for it, and whether the proposer
    /// is known to be down or slow.
    fn pending(
        &self,
        cx: &Context,
        attendance: &Attendance,
        disseminator: &Disseminator,
        complaints: &Complaints,
    ) -> Option<(Moment, bool)> {
        let (chain, me) = (&cx.chain, cx.chain.epoch().me?);
        let current @ Current { instance, round, proposer, .. } = self.current?;
        let block =
            cx.blocks.proposal(instance, round).and_then(|it| cx.blocks.get(&it.header.id()));
        if !cx.params().consensus.skip_silent_proposers
            || current.gave_up_at.is_some()
            || proposer == me
            || block.is_some_and(|block| !disseminator.lacks_chunks(block))
        {
            return None;
        }
        let id = chain.epoch().plan.validators().get(proposer)?.id;
        let penalised = self.slow_proposers.get(&id, cx.now()).is_some();
        let neighbour = chain.epoch().plan.neighbours(me).any(|(index, _)| index == proposer);
        let unlinked = neighbour && cx.peers.link_of(&id).is_none();
        let known = penalised
            || attendance.is_silent(proposer)
            || (unlinked && attendance.is_highest(proposer, chain.committed().max(Height(1))));
        let grace = if known { self.least_grace(chain) } else { self.grace(chain) };
        let header_deadline = |hurried: bool| {
            // The application may take its time over a block.
            let halved = hurried && !known && !cx.params().consensus.strict_abci;
            let grace = if halved { grace / 2 } else { grace };
            self.deadline(chain, current, self.header_due(cx, current), grace)
        };
        // A later round's proposer has no parent to wait for, only the votes that ended the round before.
        let is_retry = round > Round::FIRST;
        let deadline = match block {
            None if known && is_suspended(chain, &id) => current.entered_at,
            // One that has not voted on the parent may be waiting for a repair of it, or have just joined.
            None if !known && attendance.is_highest(proposer, chain.committed()) => {
                let repaired_at = current.entered_at + disseminator.repair_delay(cx);
                header_deadline(is_retry).max(repaired_at + grace)
            }
            // A minority's complaints can make a leaf, so that too leaves ample time for a correct one.
            None => header_deadline(is_retry || complaints.leaves(cx).contains(proposer)),
            Some(block) => {
                // A block that is proposed again may have been here since an earlier round.
                let proposed_at = if is_retry { current.entered_at } else { Moment(0) };
                let due = self.body_due(cx, disseminator, block).max(proposed_at);
                self.deadline(chain, current, due, grace)
            }
        };
        Some((deadline, known))
    }

    /// Gives up at once on the turn at the end of the pipeline, if the chain is about to do without its
    /// proposer: its suspension only has to come into force, it is slow both as a proposer and as a
    /// relay in a long ring, or it calls itself overloaded and trails.
    pub fn skip_unfit(
        &self,
        cx: &Context,
        attendance: &Attendance,
        capacity: &Capacity,
        complaints: &Complaints,
        out: &mut Outbox,
    ) {
        let chain = &cx.chain;
        if (capacity.lists_any(chain)
            || self.slow_proposers.is_any_in_force(cx.now())
            || chain.timeline().has_pending_view(chain.head().height.next()))
            && let Some(Opening { instance, round, .. }) = chain.consensus().opening()
            && chain.consensus().may_skip_early(round)
            && cx.blocks.is_open(chain, instance, round)
            && let Some(proposer) = cx.proposer(instance, round)
            && let Some(validator) = chain.epoch_at(instance.height).plan.validators().get(proposer)
        {
            let overloaded = capacity.lists(chain, &validator.id);
            let slow = self.slow_proposers.get(&validator.id, cx.now()).is_some();
            let leaving = instance != chain.head()
                && if is_suspended(chain, &validator.id) {
                    overloaded || slow || attendance.is_silent(proposer)
                } else {
                    slow && !gives_second_chances(chain) && complaints.leaves(cx).contains(proposer)
                };
            let trailing = overloaded
                && attendance.stopped_short_of(proposer, chain.committed())
                && capacity.can_spare(cx, proposer);
            if leaving || trailing {
                out.learn(instance, Fact::GaveUp { round });
            }
        }
    }

    /// Has this node prevote nil, if the head's proposal is overdue.
    pub fn give_up(
        &mut self,
        cx: &Context,
        attendance: &Attendance,
        disseminator: &Disseminator,
        complaints: &Complaints,
        out: &mut Outbox,
    ) {
        let chain = &cx.chain;
        let (Some((deadline, known)), Some(me), Some(current)) = (
            self.pending(cx, attendance, disseminator, complaints),
            chain.epoch().me,
            self.current,
        ) else {
            return;
        };
        if cx.now() < deadline {
            return out.timers.arm(Wake::ProposalOverdue, deadline);
        }
        let Current { instance, round, proposer, .. } = current;
        // Silence takes some commits to show, and a dead proposer holds those up.
        let down = attendance.is_silent(proposer)
            || attendance.stopped_short_of(proposer, chain.committed());
        let cut_off = !is_connected(cx, me);
        #[cfg(test)]
        let cut_off = cut_off || crate::planted::is(crate::planted::Bug::PatientWithSlowProposers);
        // The proposal may be waiting for this node's links, so its time starts again.
        if cut_off && !down {
            self.current = Some(Current { cut_off_at: cx.now(), ..current });
            return out.wake_after(Wake::ProposalOverdue, cx.now(), chain.delivery_timeout());
        }
        self.current =
            Some(Current { gave_up_at: Some(cx.now()), suspect: known || down, down, ..current });
        out.learn(instance, Fact::GaveUp { round });
    }

    /// Whether others' nil votes ended the round when its header was late, but before this node's own
    /// deadline. Those who have penalised a proposer wait less long, and so can keep the rest from judging it.
    pub(super) fn was_forestalled(&self, cx: &Context, failed: Current) -> bool {
        let due = self.header_due(cx, failed).max(failed.entered_at);
        cx.params().consensus.skip_silent_proposers
            && cx.chain.epoch().me.is_some_and(|me| me != failed.proposer && is_connected(cx, me))
            && (failed.gave_up_at, failed.cut_off_at) == (None, Moment(0))
            && cx.blocks.proposal(failed.instance, failed.round).is_none()
            && cx.now() >= due + self.least_grace(&cx.chain)
    }

    fn deadline(&self, chain: &Chain, current: Current, due: Moment, grace: Duration) -> Moment {
        // The proposer may see the parent's commit later. Pacing can have it wait for that, and without
        // a pipeline it must.
        let after_commit =
            if chain.params().consensus.window > 1 { grace } else { self.grace(chain) };
        (due.max(current.cut_off_at) + 2 * grace).max(current.entered_at + after_commit)
    }

    /// A correct proposer's body may need a repair, since its trees can run through faulty relays.
    fn body_due(&self, cx: &Context, disseminator: &Disseminator, block: &Block) -> Moment {
        let usual = self.body_times.usual(block.header().author, block.header().body_bytes);
        let allowed = (usual * BODY_SLACK).max(disseminator.repair_delay(cx) * 3 / 2);
        // While the links are busy, the delay may be the network's.
        (block.seen_at() + allowed).max(disseminator.receiving_until())
    }

    /// A first round's header is due at the heartbeat, or at once if there is a demand for it.
    pub(super) fn header_due(&self, cx: &Context, current: Current) -> Moment {
        if current.round > Round::FIRST {
            return self.retry_due(&cx.chain);
        }
        let parent_at = cx.parent_proposed_at(current.instance);
        // The proposer counts from when it saw the parent, which may have been only as that committed.
        let heartbeat = current.entered_at + millis(cx.params().consensus.heartbeat_ms);
        let demand = self.demands.iter().find(|(height, _)| *height >= current.instance.height);
        demand.map_or(heartbeat, |(_, at)| {
            heartbeat.min((parent_at + cx.pace.small_block_gap(&cx.chain)).max(*at))
        })
    }
}
