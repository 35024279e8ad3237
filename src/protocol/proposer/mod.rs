//! The proposer: it decides when this node proposes, and what. The signing guard then signs it.
//!
//! Invariants:
//! - One proposal is under way at a time, from the start of its build until its record is durable.
//! - In a round where this node has signed a proposal, it only ever repeats that one.
//! - If a block has a quorum of prevotes and is held, that block is proposed and no fresh one.

use std::sync::Arc;
use std::time::Duration;

use super::capacity::Capacity;
use super::consensus::Opening;
use super::context::Context;
use super::dissemination::Disseminator;
use super::operations::OperationPool;
use super::outbox::{Outbox, Signal, Wake};
use super::signing::SigningGuard;
use super::time::millis;
use super::timeouts::Timeouts;
use super::transactions::TransactionRouter;
use super::votes::VoteKeeper;
use super::{Moment, Notice, rules};
use crate::chain::{
    Bitmap, Body, Certificate, Header, HeaderFields, Height, InstanceId, Proposal, Round, Subject,
    VoteKind,
};

/// The components that a proposer consults.
#[derive(Clone, Copy)]
pub struct Sources<'a> {
    pub signing: &'a SigningGuard,
    pub votes: &'a VoteKeeper,
    pub transactions: &'a TransactionRouter,
    pub operations: &'a OperationPool,
    pub timeouts: &'a Timeouts,
    pub disseminator: &'a Disseminator,
    pub capacity: &'a Capacity,
}

impl Sources<'_> {
    /// This node's liveness report: whom the chain should do without, as down or as slow.
    fn absent(&self, cx: &Context) -> Bitmap {
        // To list itself would be to call itself overloaded, though it may only have stalled once.
        let (silent, me) = (self.votes.attendance().silent(), cx.chain.epoch().me);
        let mut absent: Bitmap = silent.iter().filter(|index| Some(*index) != me).collect();
        // The application of an imported chain jails whoever is listed, and to be slow is no offence.
        if cx.chain.is_imported() {
            return absent;
        }
        absent.merge(&self.timeouts.slow_proposers(&cx.chain));
        absent.merge(&self.disseminator.late_relays(cx));
        self.capacity.report(cx, &mut absent);
        absent
    }
}

/// How to fill a round that waits for this node's proposal.
#[derive(Debug)]
pub enum Step {
    /// Send out what was signed before a restart.
    Resend(Arc<Proposal>),
    /// Propose Tendermint's valid value again.
    Repropose { header: Arc<Header>, round: Round, prevotes: Arc<Certificate> },
    /// Have a fresh body built. [`Proposer::on_built`] follows.
    Build { ticket: u64, height: Height, round: Round, time_ms: u64, max_bytes: usize },
}

/// A fresh block whose body the driver is encoding.
#[derive(Debug)]
struct Building {
    ticket: u64,
    opening: Opening,
    time_ms: u64,
    since: Moment,
}

#[derive(Debug, Default)]
pub struct Proposer {
    building: Option<Building>,
    /// How long its last body took to build.
    build_time: Duration,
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

/// How long after the parent to propose, or `None` to wait for a commit.
fn paced_gap(
    cx: &Context,
    transactions: &TransactionRouter,
    instance: InstanceId,
    build_time: Duration,
) -> Option<Duration> {
    let (chain, params) = (&cx.chain, &cx.params().consensus);
    if !params.pacing {
        return Some(chain.min_block_gap());
    }
    // Each height costs signatures and syncs. More small blocks than the distances explain are
    // queueing for those, so the next one waits, and grows meanwhile.
    let (block_bytes, mut least, mut lead) =
        (cx.block_bytes(), chain.min_block_gap(), Duration::ZERO);
    if !transactions.has_plenty(block_bytes) {
        let travelling = chain.commit_travel_time().div_duration_f32(least) as usize;
        if cx.pipeline().count() > travelling {
            return None;
        }
    } else if block_bytes == params.max_block_bytes as usize {
        // At the ceiling only more heights carry more, so the body is built during the gap.
        (least, lead) = (millis(params.min_block_gap_ms), build_time);
    }

    let parent_bytes = cx.parent_of(instance).map_or(0, |parent| parent.body_bytes);
    let gap = cx.pace.gap(chain, cx.in_flight_bytes(), parent_bytes)?;
    Some(gap.clamp(least, millis(params.heartbeat_ms)).saturating_sub(lead))
}

impl Proposer {
    fn is_busy(&self, signing: &SigningGuard) -> bool {
        self.building.is_some() || signing.has_unsynced_proposal()
    }

    /// The height of this node's next proposal, if no round fails.
    pub fn next_turn(&self, cx: &Context, signing: &SigningGuard) -> Option<Height> {
        let next = cx.next_instance();
        let epoch = cx.chain.epoch_at(next.height);
        let turns = cx.turns_before(next, epoch.me?)?;
        // In whichever round it is proposing, the ring goes on from this node.
        let turns = if self.is_busy(signing) { epoch.plan.ring().len() as u64 } else { turns };
        let height = next.height.plus(turns);
        signing.may_sign(height).then_some(height)
    }

    /// What to propose now, if anything.
    pub fn poll(&mut self, cx: &Context, sources: Sources, out: &mut Outbox) -> Option<Step> {
        if self.is_busy(sources.signing) {
            return None;
        }
        let opening @ Opening { instance, round, valid } = own_opening(cx, sources.signing)?;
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
        let due = if round == Round::FIRST {
            self.first_round_due(cx, sources, instance)?
        } else {
            sources.timeouts.retry_due(&cx.chain)
        };
        if cx.now() < due {
            out.timers.arm(Wake::Propose, due);
            return None;
        }
        let parent_ms = cx.parent_of(instance).map_or(0, |parent| parent.time_ms);
        let (ticket, time_ms) = (out.rng.u64(..), cx.chain.block_time_ms(parent_ms));
        self.building = Some(Building { ticket, opening, time_ms, since: cx.now() });
        // The whole pipeline would wait for an overloaded node's block, so that takes one batch.
        let max_bytes = if sources.capacity.is_overloaded(cx) { 0 } else { cx.block_bytes() };
        Some(Step::Build { ticket, height: instance.height, round, time_ms, max_bytes })
    }

    /// When a fresh block is due in round 0, or `None` to wait for a commit.
    fn first_round_due(
        &self,
        cx: &Context,
        sources: Sources,
        instance: InstanceId,
    ) -> Option<Moment> {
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
            paced_gap(cx, sources.transactions, instance, self.build_time)?
        };
        Some(cx.parent_proposed_at(instance) + paced.max(idle))
    }

    pub fn assert_invariants(&self, signing: &SigningGuard) {
        if let Some(Building { opening: Opening { instance, round, valid }, .. }) = self.building {
            assert!(!signing.has_unsynced_proposal() && valid.is_none());
            assert!(signing.released_proposal(instance, round).is_none());
        }
    }

    pub fn is_building(&self, ticket: u64) -> bool {
        self.building.as_ref().is_some_and(|building| building.ticket == ticket)
    }

    /// Ends the build. Returns the header to sign and its round, unless that has closed meanwhile.
    pub fn on_built(
        &mut self,
        cx: &Context,
        sources: Sources,
        body: &Body,
        out: &mut Outbox,
    ) -> Option<(Arc<Header>, Round)> {
        let Building { opening, time_ms, since, .. } = self.building.take()?;
        self.build_time = cx.now() - since;
        out.signal(Signal::ProposerReady);
        let Opening { instance, round, .. } =
            own_opening(cx, sources.signing).filter(|still| *still == opening)?;
        let (height, epoch) = (instance.height, cx.chain.epoch_at(instance.height));
        let parent = cx.parent_of(instance).map(|parent| &**parent);
        let header = Header::new(HeaderFields {
            version: rules::version_to_propose(&cx.chain, height, parent),
            view: epoch.plan.view_hash(),
            app_hash: cx.chain.timeline().app_hash_in(height)?.clone(),
            absent: sources.absent(cx),
            operations: sources.operations.select(cx, height),
            ..HeaderFields::of(instance, epoch.me?, time_ms, body)
        });
        let depth = height.0 - cx.chain.committed().0;
        out.notice(Notice::Proposed { height, block: header.id(), depth });
        Some((Arc::new(header), round))
    }
}
