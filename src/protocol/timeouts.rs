//! The timeouts of a round, and giving up early on a proposer that seems dead.
//!
//! Invariants:
//! - Timeouts grow with the round, so they pass any real delay in the end.
//! - Giving up early only brings a nil prevote forward, which is always safe. It costs a correct
//!   proposer its turn only if its header is overdue and its votes have stopped arriving too.

use std::time::Duration;

use super::Notice;
use super::consensus::Timer;
use super::context::Context;
use super::outbox::{Outbox, Signal, Wake};
use super::time::millis;
use super::votes::Attendance;
use crate::chain::{ConsensusParams, Height, InstanceId, Round};

/// Δ grows by half its first value with each round.
fn two_deltas(params: &ConsensusParams, round: Round) -> Duration {
    millis(params.delta_ms).saturating_mul(round.0.saturating_add(2))
}

fn duration(params: &ConsensusParams, round: Round, timer: Timer) -> Duration {
    let heartbeat =
        if round == Round::FIRST { millis(params.heartbeat_ms) } else { Duration::ZERO };
    match timer {
        Timer::Tree => millis(params.tree_timer_ms),
        // The proposer may have had to wait out the last height's tree timer, and may idle.
        Timer::Propose => two_deltas(params, round) + millis(params.tree_timer_ms) + heartbeat,
        Timer::Prevote | Timer::Precommit => two_deltas(params, round),
    }
}

/// Starts a timer that consensus has asked for. The tree timer marks the start of a round.
pub fn start(cx: &Context, instance: InstanceId, round: Round, timer: Timer, out: &mut Outbox) {
    let after = duration(&cx.params().consensus, round, timer);
    out.wake_after(Wake::Round { instance, round, timer }, cx.now(), after);
    if timer == Timer::Tree && instance == cx.chain.head() {
        if round > Round::FIRST {
            out.notice(Notice::RoundFailed { height: instance.height, round });
        }
        out.signal(Signal::RoundEntered);
    }
}

/// Cancels the timers of decided heights. A decided block keeps its tree timer, since other nodes
/// may still need it retransmitted.
pub fn on_head_advanced(cx: &Context, out: &mut Outbox) {
    let head = cx.chain.head();
    out.timers.retain(|wake| match wake {
        Wake::Round { instance, timer: Timer::Tree, .. } if *instance != head => {
            cx.blocks.decided(instance.height).is_some()
        }
        Wake::Round { instance, .. } | Wake::SilentProposer { instance, .. } => *instance == head,
        _ => true,
    });
}

/// Sets the time to look at the head's proposer. A later call can only bring it forward.
pub fn watch_proposer(cx: &Context, attendance: &Attendance, demand: Height, out: &mut Outbox) {
    let (instance, round, params) = (cx.chain.head(), cx.chain.round(), &cx.params().consensus);
    let Some(proposer) = cx.proposer(instance, round).filter(|_| params.skip_silent_proposers)
    else {
        return;
    };
    // A correct proposer whose votes a relay withholds may just be waiting for its heartbeat.
    let idles = round == Round::FIRST && demand < instance.height;
    let gap = if idles { millis(params.heartbeat_ms) } else { cx.chain.min_block_gap() };
    let due = (cx.parent_proposed_at(instance) + gap).max(cx.now());
    let grace = if attendance.is_silent(proposer) {
        cx.chain.delivery_timeout()
    } else {
        cx.chain.delivery_timeout().max(two_deltas(params, round) / 2)
    };
    out.wake_after(Wake::SilentProposer { instance, round }, due, grace);
}

/// Whether to stop waiting for the proposal of a round. Silence takes some commits to show, and a
/// dead proposer holds those up, so it also counts that it has not voted on the last block.
pub fn proposer_seems_dead(
    cx: &Context,
    attendance: &Attendance,
    instance: InstanceId,
    round: Round,
) -> bool {
    cx.blocks.proposal(instance, round).is_none()
        && cx.proposer(instance, round).is_some_and(|proposer| {
            cx.chain.epoch().me != Some(proposer)
                && (attendance.is_silent(proposer)
                    || attendance.stopped_short_of(proposer, cx.chain.committed()))
        })
}
