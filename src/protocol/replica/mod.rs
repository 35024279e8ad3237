//! The replica: it owns the components, and routes events between them.
//!
//! | file | routes |
//! |---|---|
//! | [`events`] | the driver's events and the timers |
//! | [`messages`] | peers' messages |
//! | [`signals`] | what one component tells the others |
//! | [`steps`] | what consensus and the proposer decide to do |
//! | [`recovery`] | the durable state, after a restart |
//! | [`queries`] | what the driver asks about the state |

mod events;
mod messages;
mod parked;
mod queries;
mod recovery;
mod signals;
mod steps;

use std::collections::VecDeque;
use std::sync::Arc;

pub use recovery::RecoveryError;

use self::parked::Parked;
use super::budget::{Accounts, Bucket, work_budget};
use super::capacity::Capacity;
use super::complaints::Complaints;
use super::context::{Chain, Context};
use super::diagnosis::Monitor;
use super::dissemination::Disseminator;
use super::divergence::DivergenceReporter;
use super::latency::LatencyReporter;
use super::operations::OperationPool;
use super::outbox::{Effect, Outbox, Wake};
use super::proposer::Proposer;
use super::serving::BlockServer;
use super::signing::SigningGuard;
use super::state_sync::{PieceServer, SnapshotKeeper, Stranding};
use super::sync::BlockSync;
use super::timeouts::Timeouts;
use super::transactions::TransactionRouter;
use super::vote_router::VoteRouter;
use super::votes::VoteKeeper;
use super::{Action, Event, Moment, Now, OperationRefusal, Recovered, Refusal, Setup};
use crate::chain::{Batch, BatchId, Height, Record, SignedRequest};

pub struct Replica {
    cx: Context,
    out: Outbox,

    signing: SigningGuard,
    timeouts: Timeouts,
    votes: VoteKeeper,
    vote_router: VoteRouter,
    disseminator: Disseminator,
    capacity: Capacity,
    complaints: Complaints,
    server: BlockServer,
    sync: BlockSync,
    snapshots: SnapshotKeeper,
    pieces: PieceServer,
    stranding: Stranding,
    transactions: TransactionRouter,
    operations: OperationPool,
    proposer: Proposer,
    latency: LatencyReporter,
    monitor: Monitor,
    divergence: DivergenceReporter,

    /// What each peer's messages may still cost in CPU time.
    work_budgets: Accounts<Bucket>,
    guests_budget: Bucket,
    parked: Parked,
    actions: VecDeque<Action>,
    halted: bool,
    follow_up: FollowUp,
}

/// What the signals since the last look call for. Only [`Replica::drain`] sets these.
#[derive(Default)]
struct FollowUp {
    step: bool,
    unpark: bool,
}

impl Replica {
    pub fn new(setup: Setup, recovered: Recovered, now: Now) -> Result<Self, RecoveryError> {
        let chain = Chain::new(&setup, &recovered, now)
            .ok_or(RecoveryError("a recent view or application hash is missing"))?;
        let (params, limits) = (&setup.genesis.params, &setup.limits);
        let forgotten_to = chain.committed().max(recovered.forgotten_to);
        let mut replica = Self {
            signing: SigningGuard::new(Arc::clone(&setup.signer), forgotten_to),
            cx: Context::new(chain, setup.seed),
            out: Outbox::new(setup.seed),
            timeouts: Timeouts::default(),
            votes: VoteKeeper::default(),
            vote_router: VoteRouter::default(),
            capacity: Capacity::default(),
            complaints: Complaints::default(),
            disseminator: Disseminator::new(params),
            server: BlockServer::new(params, limits),
            sync: BlockSync::default(),
            snapshots: SnapshotKeeper::default(),
            pieces: PieceServer::new(limits),
            stranding: Stranding::new(limits),
            transactions: TransactionRouter::new(params, limits),
            operations: OperationPool::default(),
            proposer: Proposer::default(),
            latency: LatencyReporter::default(),
            monitor: Monitor::default(),
            divergence: DivergenceReporter::default(),
            work_budgets: Accounts::default(),
            guests_budget: work_budget(),
            parked: Parked::for_blocks_of(params.consensus.max_block_bytes as usize),
            actions: VecDeque::new(),
            halted: false,
            follow_up: FollowUp::default(),
        };
        if setup.genesis.imported.is_some() {
            replica.transactions.allow_large_batches();
        }
        replica.on_new_view();
        replica.recover(recovered.records, recovered.blocks);
        replica.out.timers.arm(Wake::Status, now.moment);
        replica.step();
        replica.settle();
        Ok(replica)
    }

    /// Like [`Self::new`], but it ends the pause in signing that the vote log holds. Peers still
    /// have the votes that caused it, so within the pause's heights those start no new one.
    pub fn resuming_signing(
        setup: Setup,
        mut recovered: Recovered,
        now: Now,
    ) -> Result<Self, RecoveryError> {
        let mut paused_to = Height(0);
        recovered.records.retain(|record| {
            let Record::Pause { until } = record else { return true };
            paused_to = paused_to.max(*until);
            false
        });
        let mut replica = Self::new(setup, recovered, now)?;
        replica.signing.excuse_votes_to(paused_to);
        Ok(replica)
    }

    pub fn handle(&mut self, now: Now, event: Event) {
        if !self.halted {
            self.cx.chain.set_time(now);
            self.on_event(event);
            self.settle();
        }
    }

    /// Whether [`Self::submit`] would take `batch` now.
    pub fn check_room(&self, batch: &Batch) -> Result<(), Refusal> {
        self.transactions.check_room(batch)
    }

    /// Takes charge of `batch` until it commits. Only a restart of this node makes it give up.
    pub fn submit(&mut self, now: Now, batch: Arc<Batch>) -> Result<(), Refusal> {
        self.cx.chain.set_time(now);
        self.transactions.submit(batch, &mut self.out)?;
        self.settle();
        Ok(())
    }

    /// What holds the transactions that this node has taken charge of.
    pub fn uncommitted(&self) -> impl Iterator<Item = &Arc<Batch>> {
        self.transactions.uncommitted()
    }

    /// Whether the replica made this batch of [`Event::Accepted`] transactions, and follows it itself.
    pub fn is_sealed(&self, batch: BatchId) -> bool {
        self.transactions.is_sealed(batch)
    }

    /// Takes charge of `request` until the membership state has a receipt for it or it expires.
    /// Submitting it again does no harm.
    pub fn submit_request(
        &mut self,
        now: Now,
        request: &SignedRequest,
    ) -> Result<(), OperationRefusal> {
        self.cx.chain.set_time(now);
        self.operations.submit(&self.cx, request, None, &mut self.out)?;
        self.settle();
        Ok(())
    }

    /// The driver takes these after every call, and carries them out in order.
    pub fn next_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// When the driver owes an [`Event::Timeout`].
    pub fn next_deadline(&self) -> Option<Moment> {
        self.out.timers.earliest().filter(|_| !self.halted)
    }

    /// Whether a client that can wait should, since enough is here for this node's next few blocks.
    pub fn has_backlog(&self) -> bool {
        self.transactions.has_backlog(&self.cx)
    }

    /// Follows up on the last input until nothing more comes of it.
    fn settle(&mut self) {
        self.drain();
        while !self.halted && (self.follow_up.step || self.follow_up.unpark) {
            if std::mem::take(&mut self.follow_up.unpark) {
                self.retry_parked();
            }
            if std::mem::take(&mut self.follow_up.step) {
                self.step();
            }
        }
    }

    /// Empties the outbox in order. All that a signal causes is done before the next effect.
    fn drain(&mut self) {
        for effect in self.out.take() {
            match effect {
                Effect::Action(_) if self.halted => {}
                Effect::Action(Action::Send { link, message })
                    if !self.may_send(link, &message) => {}
                Effect::Action(action) => {
                    self.halted = matches!(action, Action::Halt(_) | Action::Stranded);
                    self.actions.push_back(action);
                }
                Effect::Signal(signal) => {
                    self.follow_up.step |= signal.may_enable_a_step();
                    self.follow_up.unpark |= signal.may_unpark();
                    self.on_signal(signal);
                    self.drain();
                }
            }
        }
    }

    /// Grows with anything that a peer's votes and proposals can make this node keep.
    #[cfg(test)]
    pub(super) fn footprint(&self) -> usize {
        let Self { cx, out, votes, vote_router, parked, .. } = self;
        let tables = (cx.chain.consensus(), &cx.blocks, &out.timers, votes, vote_router, parked);
        format!("{tables:?}").len()
    }

    /// These take time in proportion to the state, so only debug builds run them, at each tick.
    fn assert_invariants(&self) {
        let cx = &self.cx;
        cx.peers.assert_invariants();
        cx.blocks.assert_invariants(&cx.chain);
        self.votes.assert_invariants(&cx.chain);
        self.vote_router.assert_invariants(cx);
        self.cx.pace.assert_invariants(&self.cx.chain);
        self.capacity.assert_invariants(&self.cx);
        self.complaints.assert_invariants(cx);

        self.timeouts.assert_invariants(&self.cx.chain);
        self.proposer.assert_invariants(&self.signing);
        self.disseminator.assert_invariants(cx);
        self.server.assert_invariants(cx);
        self.sync.assert_invariants(cx);
        self.transactions.assert_invariants(cx);
    }
}
