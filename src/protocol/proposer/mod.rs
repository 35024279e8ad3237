//! The proposer: it decides when this node proposes, and what. The signing guard then signs it.
//!
//! Invariants:
//! - One proposal is under way at a time, from the start of its build, which may precede its turn,
//!   until its record is durable.
//! - In a round where this node has signed a proposal, it only ever repeats that one.
//! - If a block has a quorum of prevotes and is held, that block is proposed and no fresh one.

mod sources;

use std::sync::Arc;
use std::time::Duration;

pub use self::sources::Sources;
use super::consensus::Opening;
use super::context::Context;
use super::outbox::{Outbox, Signal, Wake};
use super::signing::SigningGuard;
use super::time::millis;
use super::transactions::TransactionRouter;
use super::{Moment, Notice, rules};
use crate::chain::{
    Body, Certificate, Header, HeaderFields, Height, InstanceId, Proposal, Round, Subject, VoteKind,
};

/// How many turns before its own a proposer may build a body.
const TURNS_AHEAD: u64 = 2;

/// How to fill a round that waits for this node's proposal.
#[derive(Debug)]
pub enum Step {
    /// Send out what was signed before a restart.
    Resend(Arc<Proposal>),
    /// Propose Tendermint's valid value again.
    Repropose { header: Arc<Header>, round: Round, prevotes: Arc<Certificate> },
    /// Have a fresh body built. [`Proposer::on_built`] follows.
    Build { ticket: u64, height: Height, round: Round, time_ms: u64, max_bytes: usize },
    /// Sign a fresh block.
    Propose { header: Arc<Header>, round: Round, body: Arc<Body> },
    /// The turn that this body was built for has not come.
    Discard(Arc<Body>),
}

/// A fresh body that the driver is encoding, or that waits for its turn.
#[derive(Debug)]
struct Building {
    ticket: u64,
    turn: Turn,
    body: Option<Arc<Body>>,
}

#[derive(Clone, Copy, Debug)]
enum Turn {
    /// The application may have been told the block's time.
    Open { opening: Opening, time_ms: u64 },
    /// Round 0 at this height, on a parent that has yet to be proposed.
    Coming(Height),
}

#[derive(Debug, Default)]
pub struct Proposer {
    building: Option<Building>,
}

/// The round that waits for this node's proposal, if one does.
fn own_opening(cx: &Context, signing: &SigningGuard) -> Option<Opening> {
    cx.chain.consensus().opening().filter(|&Opening { instance, round, .. }| {
        let me = cx.chain.epoch_at(instance.height).me;
        cx.blocks.is_open(&cx.chain, instance, round)
            && me.is_some()
            && cx.proposer(instance, round) == me
            && signing.may_sign(instance.height)
    })
}

/// Whether this node's next block would be as large as any may be. Only more heights carry more then.
fn is_at_the_ceiling(cx: &Context, transactions: &TransactionRouter) -> bool {
    let (params, block_bytes) = (&cx.params().consensus, cx.block_bytes());
    params.pacing
        && block_bytes == params.max_block_bytes as usize
        && transactions.has_plenty(block_bytes)
}

/// How long after the parent to propose, or `None` to wait for a commit.
fn paced_gap(
    cx: &Context,
    transactions: &TransactionRouter,
    instance: InstanceId,
) -> Option<Duration> {
    let (chain, params) = (&cx.chain, &cx.params().consensus);
    if !params.pacing {
        return Some(chain.min_block_gap());
    }
    let mut least = chain.min_block_gap();
    if !transactions.has_plenty(cx.block_bytes()) {
        // A small block that waits grows meanwhile.
        if cx.waits_for_a_commit(0) {
            return None;
        }
        least = cx.pace.small_block_gap(chain);
    } else if is_at_the_ceiling(cx, transactions) {
        least = millis(params.min_block_gap_ms);
    }

    let parent_bytes = cx.parent_of(instance).map_or(0, |parent| parent.body_bytes);
    let gap = cx.pace.gap(chain, cx.in_flight_bytes(), parent_bytes)?;
    Some(gap.clamp(least, millis(params.heartbeat_ms)))
}

impl Proposer {
    fn is_busy(&self, signing: &SigningGuard) -> bool {
        self.building.as_ref().is_some_and(|it| matches!(it.turn, Turn::Open { .. }))
            || signing.has_unsynced_proposal()
    }

    /// The height of this node's next proposal, if no round fails.
    fn next_turn(&self, cx: &Context, signing: &SigningGuard) -> Option<Height> {
        let next = cx.next_instance();
        let epoch = cx.chain.epoch_at(next.height);
        let turns = cx.turns_before(next, epoch.me?)?;
        // In whichever round it is proposing, the ring goes on from this node.
        let turns = if self.is_busy(signing) { epoch.plan.ring().len() as u64 } else { turns };
        let height = next.height.plus(turns);
        signing.may_sign(height).then_some(height)
    }

    /// The next turn whose block has yet to be filled.
    pub fn next_open_turn(&self, cx: &Context, signing: &SigningGuard) -> Option<Height> {
        let built_ahead =
            self.building.as_ref().is_some_and(|it| matches!(it.turn, Turn::Coming(_)));
        let lap = if built_ahead { cx.chain.epoch().plan.ring().len() as u64 } else { 0 };
        self.next_turn(cx, signing).map(|turn| turn.plus(lap))
    }

    /// What to propose now, if anything.
    pub fn poll(&mut self, cx: &Context, sources: Sources, out: &mut Outbox) -> Option<Step> {
        if self.building.is_some() {
            return self.finish(cx, sources, out);
        }
        if sources.signing.has_unsynced_proposal() {
            return None;
        }
        let Some(opening @ Opening { instance, round, valid }) = own_opening(cx, sources.signing)
        else {
            return self.build_ahead(cx, sources, out);
        };
        if let Some(proposal) = sources.signing.released_proposal(instance, round) {
            return Some(Step::Resend(Arc::clone(proposal)));
        }
        if let Some((valid_round, id)) = valid {
            let prevotes =
                Subject { instance, round: valid_round, kind: VoteKind::Prevote, block: Some(id) };
            let prevotes = sources.votes.certified(&prevotes)?.certificate();
            let header = Arc::clone(cx.blocks.get(&id)?.header());
            return Some(Step::Repropose { header, round, prevotes });
        }
        if !self.is_due(cx, sources, opening, out) {
            return (round == Round::FIRST).then(|| self.build_ahead(cx, sources, out))?;
        }
        let time_ms = block_time_ms(cx, instance);
        // The whole pipeline would wait for an overloaded node's block, so that takes one batch.
        let max_bytes = if sources.capacity.is_overloaded(cx) { 0 } else { cx.block_bytes() };
        let ticket = self.start(Turn::Open { opening, time_ms }, out);
        Some(Step::Build { ticket, height: instance.height, round, time_ms, max_bytes })
    }

    fn start(&mut self, turn: Turn, out: &mut Outbox) -> u64 {
        self.building.insert(Building { ticket: out.rng.u64(..), turn, body: None }).ticket
    }

    /// Where the ring's speed is the limit, a full body is built before its turn, unless the application has a say in it.
    fn build_ahead(&mut self, cx: &Context, sources: Sources, out: &mut Outbox) -> Option<Step> {
        let max_bytes = cx.params().consensus.max_block_bytes as usize;
        if cx.params().consensus.strict_abci
            || sources.transactions.waiting_bytes() < max_bytes
            || !is_at_the_ceiling(cx, sources.transactions)
            || sources.capacity.is_overloaded(cx)
        {
            return None;
        }
        let soon = |height: &Height| {
            *height <= cx.next_instance().height.plus(TURNS_AHEAD).min(cx.chain.horizon())
        };
        let height = self.next_turn(cx, sources.signing).filter(soon)?;
        let (ticket, time_ms) = (self.start(Turn::Coming(height), out), cx.chain.unix_ms());
        Some(Step::Build { ticket, height, round: Round::FIRST, time_ms, max_bytes })
    }

    /// Puts a header on the body, once that is built and its turn has come.
    fn finish(&mut self, cx: &Context, sources: Sources, out: &mut Outbox) -> Option<Step> {
        let turn = self.building.as_ref().filter(|it| it.body.is_some())?.turn;
        let open = own_opening(cx, sources.signing);
        let fresh = match (turn, open) {
            (Turn::Open { opening, time_ms }, _) => {
                (open == Some(opening)).then_some((opening, time_ms))
            }
            (Turn::Coming(height), Some(opening @ Opening { instance, round, .. }))
                if instance.height == height
                    && round == Round::FIRST
                    && sources.signing.released_proposal(instance, round).is_none() =>
            {
                if !self.is_due(cx, sources, opening, out) {
                    return None;
                }
                Some((opening, block_time_ms(cx, instance)))
            }
            (Turn::Coming(height), None) if self.next_turn(cx, sources.signing) == Some(height) => {
                return None;
            }
            (Turn::Coming(_), _) => None,
        };
        let body = self.building.take()?.body?;
        out.signal(Signal::ProposerReady);
        let header = fresh.and_then(|(opening, time_ms)| {
            Some((header_for(cx, sources, opening.instance, time_ms, &body)?, opening.round))
        });
        let Some((header, round)) = header else { return Some(Step::Discard(body)) };
        let (height, depth) = (header.height, header.height.0 - cx.chain.committed().0);
        out.notice(Notice::Proposed { height, block: header.id(), depth });
        Some(Step::Propose { header: Arc::new(header), round, body })
    }

    /// Whether it is time for a fresh block. If that is only a matter of waiting, it sets the timer.
    fn is_due(&self, cx: &Context, sources: Sources, opening: Opening, out: &mut Outbox) -> bool {
        let due = if opening.round == Round::FIRST || opening.instance != cx.chain.head() {
            self.paced_due(cx, sources, opening.instance)
        } else {
            Some(sources.timeouts.retry_due(&cx.chain))
        };
        if let Some(due) = due.filter(|due| cx.now() < *due) {
            out.timers.arm(Wake::Propose, due);
        }
        due.is_some_and(|due| due <= cx.now())
    }

    /// When a fresh block is due after its parent, or `None` to wait for a commit.
    fn paced_due(&self, cx: &Context, sources: Sources, instance: InstanceId) -> Option<Moment> {
        let (chain, height) = (&cx.chain, instance.height);
        let has_liveness_news =
            |me| chain.membership().awaits_liveness_report(me, &sources.absent(cx));
        let urgent = sources.transactions.has_work_for(height)
            || sources.transactions.demand() >= height
            || chain.timeline().has_pending_view(height)
            || !sources.operations.select(cx, height).is_empty()
            || chain.epoch().me.is_some_and(has_liveness_news);
        let idle = if urgent { Duration::ZERO } else { millis(cx.params().consensus.heartbeat_ms) };
        let paced = if sources.capacity.is_overloaded(cx) {
            chain.min_block_gap()
        } else {
            paced_gap(cx, sources.transactions, instance)?
        };
        Some(cx.parent_proposed_at(instance) + paced.max(idle))
    }

    pub fn assert_invariants(&self, signing: &SigningGuard) {
        if let Some(Building { turn: Turn::Open { opening, .. }, .. }) = self.building {
            let Opening { instance, round, valid } = opening;
            assert!(!signing.has_unsynced_proposal() && valid.is_none());
            assert!(signing.released_proposal(instance, round).is_none());
        }
    }

    pub fn on_built(&mut self, ticket: u64, body: Arc<Body>, out: &mut Outbox) {
        if let Some(building) = self.building.as_mut().filter(|it| it.ticket == ticket) {
            building.body = Some(body);
            out.signal(Signal::ProposerReady);
        }
    }
}

fn block_time_ms(cx: &Context, instance: InstanceId) -> u64 {
    cx.chain.block_time_ms(cx.parent_of(instance).map_or(0, |parent| parent.time_ms))
}

fn header_for(
    cx: &Context,
    sources: Sources,
    instance: InstanceId,
    time_ms: u64,
    body: &Body,
) -> Option<Header> {
    let (height, epoch) = (instance.height, cx.chain.epoch_at(instance.height));
    let parent = cx.parent_of(instance).map(|parent| &**parent);
    let fields = HeaderFields {
        version: rules::version_to_propose(&cx.chain, height, parent),
        view: epoch.plan.view_hash(),
        app_hash: cx.chain.timeline().app_hash_in(height)?.clone(),
        absent: sources.absent(cx),
        operations: sources.operations.select(cx, height),
        ..HeaderFields::of(instance, epoch.me?, time_ms, body)
    };
    let slot_count = epoch.plan.validators().slot_count();
    let exceptions = sources.relay_exceptions(cx, epoch.plan.view(), &fields.absent);
    Some(Header::new(fields.with_relay_exceptions(&exceptions, slot_count)))
}
