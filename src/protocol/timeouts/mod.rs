//! The timeouts of a round, and giving up early on a proposer that is overdue.
//!
//! The round timers ([`growth`]) are long, and guarantee progress. With `skip_silent_proposers`,
//! a proposal also has a much nearer [`deadline`], after which this node prevotes nil.
//!
//! Invariants:
//! - Timeouts grow for as long as they are why rounds fail, so they pass any real delay in the end.
//! - Giving up early only brings a nil prevote forward, which is always safe.
//! - A proposer is penalised at once only if this node itself found it overdue while it was voting, and
//!   the round then failed promptly. Otherwise it must waste three turns in a row. So neither a
//!   minority's nil votes nor a partition penalises it.

mod body_times;
mod deadline;
mod growth;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use self::body_times::BodyTimes;
use self::growth::Growth;
use super::consensus::{Fact, Timer};
use super::context::{Chain, Context};
use super::outbox::{Outbox, Signal, Wake};
use super::penalties::Penalties;
use super::time::millis;

use super::{Moment, Notice};
use crate::chain::{Bitmap, BlockId, Header, Height, InstanceId, NodeId, Round, ValidatorIndex};

/// After a first wasted turn, a validator has this many heights to propose on time before it is
/// reported. In a small ring that is another turn or two.
const PROBATION_HEIGHTS: u64 = 8;

/// A validator keeps its place for this many wasted turns in a row if its votes trail, since faulty
/// relays may starve it, or if only others have found it overdue.
const EXCUSED_TURNS: u32 = 2;

/// Rounds that fail without a timeout follow each other at once up to this one. Then they slow down.
const PROMPT_ROUNDS: u32 = 8;

/// The head's current round.
#[derive(Clone, Copy, Debug)]
struct Current {
    instance: InstanceId,
    round: Round,
    proposer: ValidatorIndex,
    entered_at: Moment,
    /// When this node last lacked the links to hear a proposal.
    cut_off_at: Moment,
    /// Whether the proposer was known to be down or slow when this node gave up.
    suspect: bool,
    /// Whether its votes had stopped. It is then down, or starved by faulty relays, rather than slow.
    down: bool,
    gave_up_at: Option<Moment>,
    timed_out: bool,
}

#[derive(Debug, Default)]
pub struct Timeouts {
    current: Option<Current>,
    growth: Growth,
    body_times: BodyTimes,
    slow_proposers: Penalties,
    /// The turns that each validator has been excused for since its last block that came on time.
    excused: BTreeMap<NodeId, u32>,
    /// Each demand past the last commit, with when it came.
    demands: VecDeque<(Height, Moment)>,
}

/// In a long ring, the turn in which a validator could show that it has mended is too far off to wait for.
fn gives_second_chances(chain: &Chain) -> bool {
    chain.epoch().plan.ring().len() as u64 <= 2 * PROBATION_HEIGHTS
}

impl Timeouts {
    /// The validators to report for wasting their turns.
    pub fn slow_proposers(&self, chain: &Chain) -> Bitmap {
        self.slow_proposers.select(chain, |_, penalty| {
            !gives_second_chances(chain)
                || penalty.relapses > 0
                || chain.head().height >= penalty.since.plus(PROBATION_HEIGHTS)
        })
    }

    /// When a fresh block is due in the head's round, if that is not the first. While applications
    /// reject every block, rounds would otherwise run as fast as the network, and fill memory.
    pub fn retry_due(&self, chain: &Chain) -> Moment {
        let Some(Current { round, entered_at, .. }) = self.current else { return chain.now() };
        let pause = round
            .0
            .checked_sub(PROMPT_ROUNDS)
            .map_or(Duration::ZERO, |doublings| chain.min_block_gap() * (1 << doublings.min(10)));
        entered_at + pause.min(millis(chain.params().consensus.delta_ms) / 2)
    }

    fn duration(&self, chain: &Chain, round: Round, timer: Timer) -> Duration {
        let (params, two_deltas) = (&chain.params().consensus, 2 * self.growth.delta(chain));
        let heartbeat =
            if round == Round::FIRST { millis(params.heartbeat_ms) } else { Duration::ZERO };
        match timer {
            Timer::Tree => millis(params.tree_timer_ms),
            // The proposer may have had to wait out the last height's tree timer, and may idle.
            Timer::Propose => two_deltas + millis(params.tree_timer_ms) + heartbeat,
            Timer::Prevote | Timer::Precommit => two_deltas,
        }
    }

    /// Starts a timer that consensus has asked for. The tree timer marks the start of a round.
    pub fn start(
        &mut self,
        cx: &Context,
        instance: InstanceId,
        round: Round,
        timer: Timer,
        out: &mut Outbox,
    ) {
        if timer == Timer::Tree && instance == cx.chain.head() {
            self.enter(cx, instance, round, out);
        }
        let after = self.duration(&cx.chain, round, timer);
        out.wake_after(Wake::Round { instance, round, timer }, cx.now(), after);
    }

    fn enter(&mut self, cx: &Context, instance: InstanceId, round: Round, out: &mut Outbox) {
        if let Some(failed) = self.current.filter(|it| it.instance == instance) {
            self.on_round_failed(cx, failed);
        }
        self.current = cx.proposer(instance, round).map(|proposer| Current {
            instance,
            round,
            proposer,
            entered_at: cx.now(),
            cut_off_at: Moment(0),
            suspect: false,
            down: false,
            gave_up_at: None,
            timed_out: false,
        });
        if round > Round::FIRST {
            out.notice(Notice::RoundFailed { height: instance.height, round });
        }
        out.signal(Signal::RoundEntered);
    }

    fn on_round_failed(&mut self, cx: &Context, failed: Current) {
        let (chain, forestalled) = (&cx.chain, self.was_forestalled(cx, failed));
        let proposal = cx.blocks.proposal(failed.instance, failed.round);
        let block = proposal.and_then(|it| cx.blocks.get(&it.header.id()));
        let prompt = failed.gave_up_at.is_some_and(|at| chain.now() - at <= 2 * self.grace(chain));
        let proposer = chain.epoch().plan.validators().get(failed.proposer);
        if let Some(proposer) = proposer.filter(|_| prompt || forestalled) {
            let excuses = self.excused.entry(proposer.id).or_default();
            if (failed.down || forestalled) && *excuses < EXCUSED_TURNS {
                *excuses += 1;
            } else {
                self.slow_proposers.on_late(chain, proposer.id);
            }
        } else if let Some(proposer) = proposer
            && failed.gave_up_at.is_none()
            && block.is_some_and(|block| block.body().is_some())
        {
            self.excused.remove(&proposer.id);
        }
        if failed.timed_out || failed.gave_up_at.is_some() {
            let steps = match failed {
                Current { suspect: true, .. } => 0,
                Current { timed_out: true, .. } => growth::TIMED_OUT,
                _ => growth::GAVE_UP,
            };
            self.growth.on_timed_out(chain, failed.proposer, steps);
        }
    }

    pub fn on_expired(
        &mut self,
        instance: InstanceId,
        round: Round,
        timer: Timer,
        out: &mut Outbox,
    ) {
        if let Some(current) = &mut self.current
            && (current.instance, current.round) == (instance, round)
        {
            // The tree timer ends no step.
            current.timed_out |= timer != Timer::Tree;
        }
        out.learn(instance, Fact::Expired { round, timer });
    }

    pub fn on_demand(&mut self, height: Height, now: Moment) {
        self.demands.push_back((height, now));
    }

    pub fn on_body_accepted(&mut self, cx: &Context, id: BlockId) {
        if let Some(block) = cx.blocks.get(&id)
            && let header = block.header()
            && block.is_fresh()
            && cx.chain.epoch_at(header.height).me != Some(header.author)
        {
            self.body_times.record(header.author, header.body_bytes, cx.now() - block.seen_at());
        }
    }

    /// `seen_at` is when the header arrived.
    pub fn on_commit(&mut self, cx: &Context, header: &Header, seen_at: Moment) {
        let (chain, current) = (&cx.chain, self.current);
        let due =
            current.map_or(seen_at, |it| self.header_due(cx, it).max(it.entered_at).min(seen_at));
        self.current = None;
        self.growth.on_commit(chain, header.author, chain.now() - due);
        let on_time = current.is_none_or(|it| it.gave_up_at.is_none());
        let author = chain.epoch_at(header.height).plan.validators().get(header.author);
        if let Some(author) = author.filter(|_| on_time) {
            self.slow_proposers.on_time(&author.id, chain.now());
            self.excused.remove(&author.id);
        }
        while self.demands.pop_front_if(|(height, _)| *height <= header.height).is_some() {}
    }

    /// Cancels the timers of decided heights. A decided block keeps its tree timer, since other nodes
    /// may still need it retransmitted.
    pub fn on_head_advanced(&self, cx: &Context, out: &mut Outbox) {
        let head = cx.chain.head();
        out.timers.retain(|wake| match wake {
            Wake::Round { instance, timer: Timer::Tree, .. } if *instance != head => {
                cx.blocks.decided(instance.height).is_some()
            }
            Wake::Round { instance, .. } => *instance == head,
            _ => true,
        });
    }

    pub fn assert_invariants(&self, chain: &Chain) {
        assert!(self.growth.delta(chain) >= millis(chain.params().consensus.delta_ms));
        if let Some(current) = self.current {
            assert_eq!((current.instance, current.round), (chain.head(), chain.round()));
            assert!(current.gave_up_at.is_some() || !(current.suspect || current.down));
        }
    }

    pub fn on_tick(&mut self, chain: &Chain, silent: &Bitmap) {
        self.slow_proposers.on_tick(chain, silent);
        self.excused
            .retain(|id, _| chain.index_of(id).is_some_and(|index| !silent.contains(index)));
    }
}
