//! The replica: its state, and the way in and out.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::consensus::{Consensus, Fact, Rules};
use super::handle::{Building, Sync};
use super::state::attendance::Attendance;
use super::state::blocks::Blocks;
use super::state::bucket::Bucket;
use super::state::mempool::Mempool;
use super::state::operations::Operations;
use super::state::pacer::Pacer;
use super::state::parked::{Early, Parked};
use super::state::peers::Peers;
use super::state::routes::Routes;
use super::state::schedule::{Schedule, Seat};
use super::state::signing::Signing;
use super::state::timers::{Timers, Wake};
use super::state::votes::VoteBook;
use super::time::{micros, millis};
use super::{
    Action, Control, Counters, Event, Halt, LinkId, Message, Moment, Notice, Now, OperationRefusal,
    PeerSnapshot, Recovered, Refusal, Setup, Snapshot,
};
use crate::chain::{Batch, Header, Height, InstanceId, Params, Proposal, Round, SignedRequest};
use crate::topology::Membership;

/// The least time that a node waits for something that is on its way, however short the links.
const MIN_PATIENCE: Duration = Duration::from_millis(200);

/// How many blocks' worth of early messages may be parked.
const PARKED_BLOCKS: usize = 4;

#[derive(Debug, thiserror::Error)]
#[error("the stored state is incomplete: {0}")]
pub struct RecoveryError(pub(super) &'static str);

pub struct Replica {
    pub(super) setup: Setup,
    pub(super) params: Params,
    pub(super) now: Now,
    pub(super) rng: fastrand::Rng,
    pub(super) actions: VecDeque<Action>,
    pub(super) timers: Timers,
    pub(super) counters: Counters,
    pub(super) halted: bool,
    /// Something has changed that may enable a vote, a commit, a proposal or a forward.
    pub(super) stirred: bool,
    /// Something has changed that a parked message may be waiting for.
    pub(super) unblocked: bool,

    pub(super) consensus: Consensus,
    pub(super) schedule: Schedule,
    /// As the last executed block left it.
    pub(super) membership: Arc<Membership>,
    /// The last committed block, and when its header arrived.
    pub(super) last: Option<Arc<Header>>,
    pub(super) last_seen_at: Moment,
    pub(super) earliest: Height,
    pub(super) blocks: Blocks,
    /// The first proposal of each round that is still open.
    pub(super) proposals: BTreeMap<(InstanceId, Round), Arc<Proposal>>,
    /// The latest round whose tree timer has fired.
    pub(super) tree_phase_ended: Option<(InstanceId, Round)>,
    /// How long after a header its tree parents have lately taken to deliver.
    pub(super) tree_delay: Duration,
    pub(super) votes: VoteBook,
    pub(super) signing: Signing,

    pub(super) peers: Peers,
    pub(super) routes: Routes,
    pub(super) attendance: Attendance,
    pub(super) parked: Parked,
    pub(super) sync: Sync,
    /// Shared by all peers that do not vote, so that they cannot take the uplink between them.
    pub(super) serving_strangers: Bucket,

    pub(super) mempool: Mempool,
    pub(super) operations: Operations,
    pub(super) pacer: Pacer,
    pub(super) building: Option<Building>,
    /// Whether this node's last block to reach the head lost to another.
    pub(super) lost_its_turn: bool,
    /// Somebody's transactions wait for blocks up to this height.
    pub(super) demand: Height,
}

impl Replica {
    pub fn new(setup: Setup, recovered: Recovered, now: Now) -> Result<Self, RecoveryError> {
        let params = setup.genesis.params;
        let consensus = &params.consensus;
        let Recovered { last, earliest, app_hashes, plans, membership, records, blocks } =
            recovered;
        let head = match &last {
            Some(last) => last.instance().after(last.id()),
            None => InstanceId { height: Height(1), parent: setup.genesis.id() },
        };
        let schedule =
            Schedule::new(setup.signer.id(), consensus, head.height.minus(1), app_hashes, plans)
                .ok_or(RecoveryError("a recent view or application hash is missing"))?;
        let rules = Rules {
            window: consensus.window.into(),
            propose_on_header: consensus.propose_on_header,
            early_precommit: consensus.early_precommit,
        };
        let mut replica = Self {
            params,
            now,
            rng: fastrand::Rng::with_seed(setup.seed),
            actions: VecDeque::new(),
            timers: Timers::default(),
            counters: Counters::default(),
            halted: false,
            stirred: true,
            unblocked: false,
            consensus: Consensus::new(rules, head),
            schedule,
            membership: membership.unwrap_or_else(|| Arc::new(Membership::new(&setup.genesis))),
            last,
            last_seen_at: now.moment,
            earliest,
            blocks: Blocks::default(),
            proposals: BTreeMap::new(),
            tree_phase_ended: None,
            tree_delay: millis(consensus.tree_timer_ms) / 4,
            votes: VoteBook::default(),
            signing: Signing::default(),
            peers: Peers::default(),
            routes: Routes::default(),
            attendance: Attendance::default(),
            parked: Parked::new(
                PARKED_BLOCKS * (consensus.max_block_bytes as usize).max(4_000_000),
            ),
            sync: Sync::default(),
            serving_strangers: serving_bucket(&setup),
            mempool: Mempool::new(*consensus, setup.limits.mempool_bytes),
            operations: Operations::default(),
            pacer: Pacer::default(),
            building: None,
            lost_its_turn: false,
            demand: Height(0),
            setup,
        };
        replica.follow_view();
        replica.recover(records, blocks)?;
        replica.timers.arm(Wake::Status, now.moment);
        replica.settle();
        Ok(replica)
    }

    pub fn handle(&mut self, now: Now, event: Event) {
        if self.halted {
            return;
        }
        self.now = now;
        match event {
            Event::Timeout => self.on_timeout(),
            Event::LinkUp { link, peer } => self.on_link_up(link, peer),
            Event::LinkDown(link) => self.forget_link(link),
            Event::Received { link, message } => self.on_message(link, message),
            Event::Verified(verdict) => self.on_verdict(verdict),
            Event::Built { ticket, body } => self.on_built(ticket, body),
            Event::Assembled { block, body } => self.on_assembled(block, body),
            Event::BlockStored(block) => self.on_stored(block),
            Event::VoteLogSynced { count } => self.on_recorded(count),
            Event::Executed(executed) => self.on_executed(executed),
            Event::Served { link, bytes } => self.on_served(link, bytes),
            Event::Pruned { earliest } => self.earliest = earliest,
            Event::Withdrawn(batch) => self.mempool.withdraw(batch),
        }
        self.settle();
    }

    /// Whether [`Self::submit`] would take `batch` now.
    pub fn check_room(&self, batch: &Batch) -> Result<(), Refusal> {
        self.mempool.check_room(batch)
    }

    /// Takes charge of `batch` until it commits. Only a restart of this node makes it give up.
    pub fn submit(&mut self, now: Now, batch: Arc<Batch>) -> Result<(), Refusal> {
        self.now = now;
        self.mempool.own(batch)?;
        self.stirred = true;
        self.settle();
        Ok(())
    }

    /// Takes charge of `request` until the ledger has a receipt for it or it expires. Submitting it
    /// again does no harm.
    pub fn submit_request(
        &mut self,
        now: Now,
        request: &SignedRequest,
    ) -> Result<(), OperationRefusal> {
        self.now = now;
        self.take_request(request, None)?;
        self.settle();
        Ok(())
    }

    /// The driver takes these after every call, and carries them out in order.
    pub fn next_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// When the driver owes an [`Event::Timeout`].
    pub fn next_deadline(&self) -> Option<Moment> {
        self.timers.earliest().filter(|_| !self.halted)
    }

    pub fn snapshot(&self) -> Snapshot {
        let (mempool_txs, mempool_bytes) = self.mempool.size();
        let peers = self.peers.iter();
        Snapshot {
            committed: self.committed(),
            executed: self.schedule.executed(),
            round: self.consensus.round(),
            pipeline_depth: self.consensus.line().count() as u64,
            catching_up: self.is_catching_up(),
            index: self.seat().me,
            plan: Arc::clone(&self.seat().plan),
            peers: peers
                .map(|(link, p)| PeerSnapshot {
                    link,
                    id: p.id,
                    committed: p.committed(),
                    rtt: p.rtt,
                })
                .collect(),
            mempool_txs,
            mempool_bytes,
            counters: self.counters,
        }
    }

    /// Follows up on whatever the last input changed.
    fn settle(&mut self) {
        while !self.halted && (self.stirred || self.unblocked) {
            if std::mem::take(&mut self.unblocked) {
                let lifetime = millis(self.params.consensus.tree_timer_ms).max(4 * self.patience());
                for early in self.parked.take_all() {
                    if self.now.moment - early.since < lifetime {
                        self.dispatch(early);
                    }
                }
            }
            if std::mem::take(&mut self.stirred) {
                self.advance_consensus();
                self.consider_proposing();
                self.place_transactions();
            }
        }
    }

    pub(super) fn learn(&mut self, instance: InstanceId, fact: Fact) {
        self.consensus.learn(instance, fact);
        self.stirred = true;
    }

    pub(super) fn committed(&self) -> Height {
        self.consensus.head().height.minus(1)
    }

    /// The lowest height whose votes are kept. Neighbours that have not committed it need them.
    pub(super) fn floor(&self) -> Height {
        self.committed().minus(u64::from(self.params.consensus.window).max(8))
    }

    /// The seat at the height being decided.
    pub(super) fn seat(&self) -> &Seat {
        self.schedule.at(self.consensus.head().height)
    }

    /// A few of the network's longest round trips.
    pub(super) fn patience(&self) -> Duration {
        (micros(self.seat().plan.diameter_us()) * 3 / 2).max(MIN_PATIENCE)
    }

    pub(super) fn arm(&mut self, wake: Wake, after: Duration) {
        self.timers.arm(wake, self.now.moment + after);
    }

    pub(super) fn act(&mut self, action: Action) {
        if !self.halted {
            self.actions.push_back(action);
        }
    }

    pub(super) fn send(&mut self, link: LinkId, message: impl Into<Message>) {
        self.act(Action::Send { link, message: message.into() });
    }

    pub(super) fn send_to_all(
        &mut self,
        links: impl IntoIterator<Item = LinkId>,
        control: &Control,
    ) {
        for link in links {
            self.send(link, control.clone());
        }
    }

    pub(super) fn notice(&mut self, notice: Notice) {
        self.act(Action::Notice(notice));
    }

    pub(super) fn halt(&mut self, halt: Halt) {
        self.act(Action::Halt(halt));
        self.halted = true;
    }

    /// Only validators have reason to be early.
    pub(super) fn park(&mut self, early: Early) {
        if self.peers.index(early.link).is_some() {
            self.parked.push(early);
        }
    }
}

pub(super) fn serving_bucket(setup: &Setup) -> Bucket {
    Bucket::new(
        setup.limits.serve_bytes_per_s,
        2 * u64::from(setup.genesis.params.consensus.max_block_bytes),
    )
}
