//! Where this node stands in the chain: what it has committed and executed, and what it is deciding.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::clock::Clock;
use super::timeline::{Epoch, Timeline};
use crate::chain::{
    BlockId, ChainId, ConsensusParams, Genesis, Header, Height, InstanceId, NodeId, Params, Round,
    Subject, ValidatorIndex, Verifier,
};
use crate::protocol::consensus::{Consensus, Fact, Output, Rules};
use crate::protocol::state_sync::Trust;
use crate::protocol::time::{micros, millis};
use crate::protocol::{Executed, Moment, Now, Recovered, Setup};
use crate::topology::Membership;

/// The least time that a node waits for something that is on its way, however short the links.
const MIN_DELIVERY_TIMEOUT: Duration = Duration::from_millis(200);

/// A node that is less than this behind, or than 4Δ, may only be far away.
const MIN_LAG: Duration = Duration::from_secs(4);

/// Each node handles every validator's votes at every height.
const GAP_PER_VALIDATOR: Duration = Duration::from_micros(250);
const SMALL_BLOCKS_IN_FLIGHT: u32 = 32;

pub struct Chain {
    id: NodeId,
    genesis: Arc<Genesis>,
    genesis_id: BlockId,
    trust: Option<Trust>,
    verifier: Arc<dyn Verifier>,
    clock: Clock,
    /// How far the wall clock is ahead, while it is not believed.
    clock_step_ms: Option<i64>,
    consensus: Consensus,
    timeline: Timeline,
    /// As the last executed block left it.
    membership: Arc<Membership>,
    /// The last committed block, and when its header arrived.
    last: Option<Arc<Header>>,
    last_seen_at: Moment,
    earliest: Height,
    /// When each of the last few heights committed here.
    recent_commits: VecDeque<Moment>,
}

impl Chain {
    /// `None` if a recent view or application hash is missing.
    pub fn new(setup: &Setup, recovered: &Recovered, now: Now) -> Option<Self> {
        let (id, genesis) = (setup.signer.id(), Arc::clone(&setup.genesis));
        let (params, genesis_id) = (&genesis.params.consensus, genesis.id());
        let head = match &recovered.last {
            Some(last) => last.instance().after(last.id()),
            None => InstanceId { height: genesis.first_height(), parent: genesis_id },
        };
        let (app_hashes, plans) = (recovered.app_hashes.clone(), recovered.plans.clone());
        let rules = Rules {
            window: params.window.into(),
            propose_on_header: params.propose_on_header,
            early_precommit: params.early_precommit,
            skip_early: params.skip_silent_proposers,
        };
        let membership = recovered.membership.clone();
        Some(Self {
            id,
            verifier: Arc::clone(&setup.verifier),
            clock: Clock::new(now),
            clock_step_ms: None,
            consensus: Consensus::new(rules, head),
            timeline: Timeline::new(
                (id, setup.signer.vote_key()),
                params,
                head.height.minus(1),
                app_hashes,
                plans,
            )?,
            membership: membership.unwrap_or_else(|| Arc::new(Membership::new(&genesis))),
            last: recovered.last.clone(),
            last_seen_at: now.moment,
            earliest: recovered.earliest,
            recent_commits: VecDeque::new(),
            genesis,
            genesis_id,
            trust: setup.limits.trust,
        })
    }

    /// This node's.
    pub fn id(&self) -> NodeId {
        self.id
    }

    pub fn chain_id(&self) -> &ChainId {
        &self.genesis.chain_id
    }

    pub fn genesis_id(&self) -> BlockId {
        self.genesis_id
    }

    /// The block that the operator knows to be in the chain.
    pub fn trust(&self) -> Option<Trust> {
        self.trust
    }

    /// The settings at the head.
    pub fn params(&self) -> &Params {
        self.params_at(self.head().height)
    }

    pub fn params_at(&self, height: Height) -> &Params {
        self.epoch_at(height).plan.view().params_or(&self.genesis.params)
    }

    /// With what `pick` makes of the limits on sizes at the head and under the views to come.
    pub fn coming_limits(&self, pick: fn(u32, u32) -> u32) -> ConsensusParams {
        self.timeline.from(self.head().height).fold(self.params().consensus, |limits, epoch| {
            limits.with_limits(epoch.plan.view().params_or(&self.genesis.params).consensus, pick)
        })
    }

    /// Whether a correct peer may go by other settings than this node.
    pub fn has_changed_params(&self) -> bool {
        self.membership.latest_view().params.is_some()
    }

    pub fn genesis_rules(&self) -> u8 {
        self.genesis.first_rules()
    }

    /// The version of the rules, as of the last commit.
    pub fn rules(&self) -> u8 {
        self.last().map_or(0, |last| last.version).max(self.genesis_rules())
    }

    pub fn verifier(&self) -> &dyn Verifier {
        &*self.verifier
    }

    pub fn now(&self) -> Moment {
        self.clock.moment()
    }

    pub fn unix_ms(&self) -> u64 {
        self.clock.now().unix_ms
    }

    pub fn is_imported(&self) -> bool {
        self.genesis.imported.is_some()
    }

    pub fn genesis_time_ms(&self) -> u64 {
        self.genesis.time_ms
    }

    /// No block is dated before this.
    pub fn launch_ms(&self) -> u64 {
        self.genesis.launch_ms()
    }

    /// How long it is until the genesis time, if the chain has yet to start.
    pub fn time_to_launch(&self) -> Option<Duration> {
        let ms = self.launch_ms().saturating_sub(self.unix_ms());
        (self.last.is_none() && ms > 0).then(|| Duration::from_millis(ms))
    }

    /// The time to give a fresh block. After a parent from the future, block time runs at half speed
    /// at most, so that the clocks catch up with it while the waits that go by it still end.
    pub fn block_time_ms(&self, parent_ms: u64) -> u64 {
        let from_the_future = parent_ms > self.latest_by_the_clock_ms();
        let step_ms = if from_the_future { self.slow_step_ms() } else { 1 };
        self.unix_ms().max(parent_ms.saturating_add(step_ms)).max(self.launch_ms())
    }

    /// The latest time that a fresh block may have. Were that by the clock alone, one parent from
    /// the future would halt the chain.
    pub fn latest_block_time_ms(&self, parent_ms: u64) -> u64 {
        // A step that this node doubts may be a correction, which other nodes have already followed.
        let by_the_clock_ms =
            self.latest_by_the_clock_ms().saturating_add_signed(self.clock_step_ms.unwrap_or(0));
        by_the_clock_ms.max(parent_ms.saturating_add(self.slow_step_ms()))
    }

    fn latest_by_the_clock_ms(&self) -> u64 {
        self.unix_ms().saturating_add(self.params().consensus.max_clock_drift_ms.into())
    }

    fn slow_step_ms(&self) -> u64 {
        u64::from(self.params().consensus.min_block_gap_ms / 2).max(1)
    }

    /// How far the wall clock seems to be ahead of the chain's, if that is more than blocks may be.
    pub fn clock_error_ms(&self) -> Option<i64> {
        let drift_ms = self.params().consensus.max_clock_drift_ms.into();
        let behind_ms = self.last().map(|last| last.time_ms.saturating_sub(self.unix_ms()));
        self.clock_step_ms
            .or(behind_ms.filter(|ms| *ms > drift_ms).map(|ms| 0_i64.saturating_sub_unsigned(ms)))
    }

    pub fn consensus(&self) -> &Consensus {
        &self.consensus
    }

    pub fn timeline(&self) -> &Timeline {
        &self.timeline
    }

    pub fn membership(&self) -> &Membership {
        &self.membership
    }

    /// The last committed block; `None` on a new chain.
    pub fn last(&self) -> Option<&Arc<Header>> {
        self.last.as_ref()
    }

    pub fn last_seen_at(&self) -> Moment {
        self.last_seen_at
    }

    /// The first height that the block log still holds.
    pub fn earliest(&self) -> Height {
        self.earliest
    }

    /// The instance that builds on the last committed block.
    pub fn head(&self) -> InstanceId {
        self.consensus.head()
    }

    /// The head's round.
    pub fn round(&self) -> Round {
        self.consensus.round()
    }

    pub fn committed(&self) -> Height {
        self.head().height.minus(1)
    }

    pub fn horizon(&self) -> Height {
        self.timeline.horizon()
    }

    /// The lowest height whose votes are kept, for neighbours that have not committed it yet.
    pub fn oldest_kept(&self) -> Height {
        self.committed().minus(u64::from(self.params().consensus.window).max(8))
    }

    /// Whether `height` committed here so long ago that a node still at it has fallen behind.
    pub fn is_long_past(&self, height: Height) -> bool {
        height.plus(self.recent_commits.len() as u64) < self.head().height
    }

    /// The epoch of the head.
    pub fn epoch(&self) -> &Epoch {
        self.epoch_at(self.head().height)
    }

    pub fn epoch_at(&self, height: Height) -> &Epoch {
        self.timeline.at(height)
    }

    /// A validator counts as one from the moment that its joining is known.
    pub fn index_of(&self, id: &NodeId) -> Option<ValidatorIndex> {
        let mut epochs = self.timeline.from(self.head().height);
        epochs.find_map(|epoch| epoch.plan.validators().index_of(id))
    }

    /// Whether this node votes, or soon will.
    pub fn is_member(&self) -> bool {
        self.timeline.from(self.head().height).any(|epoch| epoch.me.is_some())
    }

    /// How long to wait for a message that is on its way: a little over the longest round trip.
    pub fn delivery_timeout(&self) -> Duration {
        (micros(self.epoch().plan.diameter_us()) * 3 / 2).max(MIN_DELIVERY_TIMEOUT)
    }

    /// An ample bound on the time that a block and its votes spend on the links.
    pub fn commit_travel_time(&self) -> Duration {
        micros(self.epoch().plan.diameter_us()) * 3
    }

    /// The least time between two proposals, unless blocks are at their largest. Any faster, and small
    /// blocks would fill the window in a burst, or cost more in votes than they save in waiting.
    pub fn min_block_gap(&self) -> Duration {
        let params = &self.params().consensus;
        let even = if params.pacing && params.window > 1 {
            let for_votes = GAP_PER_VALIDATOR * self.epoch().plan.ring().len() as u32;
            for_votes.max(self.commit_travel_time() / params.window.min(SMALL_BLOCKS_IN_FLIGHT))
        } else {
            Duration::ZERO
        };
        even.clamp(millis(params.min_block_gap_ms), millis(params.heartbeat_ms))
    }

    pub fn set_time(&mut self, now: Now) {
        self.clock_step_ms = self.clock.set(now, self.last.as_ref().map(|last| last.time_ms));
        let longest = (4 * millis(self.params().consensus.delta_ms)).max(MIN_LAG);
        while self.recent_commits.pop_front_if(|at| now.moment - *at > longest).is_some() {}
    }

    pub fn learn(&mut self, instance: InstanceId, fact: Fact) {
        self.consensus.learn(instance, fact);
    }

    pub fn restore_vote(&mut self, vote: &Subject) {
        self.consensus.restore(vote);
    }

    /// Applies every rule of consensus that the facts enable.
    pub fn advance(&mut self) -> Vec<Output> {
        let mut outputs = Vec::new();
        self.consensus.set_skip_early(self.params().consensus.skip_silent_proposers);
        self.consensus.advance(self.timeline.horizon(), &mut outputs);
        outputs
    }

    pub fn on_commit(&mut self, header: Arc<Header>, seen_at: Moment) {
        debug_assert!(self.last.as_ref().is_none_or(|last| last.id() == header.parent));
        (self.last, self.last_seen_at) = (Some(header), seen_at);
        self.recent_commits.push_back(self.now());
    }

    /// Returns whether the nodes to keep links to may have changed.
    pub fn on_executed(&mut self, executed: Executed) -> bool {
        let before = std::mem::replace(&mut self.membership, Arc::clone(&executed.membership));
        // A candidate measures the links that it is to get.
        let new_probes =
            !self.is_member() && before.probes(&self.id) != self.membership.probes(&self.id);
        let new_view = executed.plan.is_some();
        self.timeline.record(executed, self.oldest_kept());
        new_probes || new_view
    }

    pub fn on_pruned(&mut self, earliest: Height) {
        self.earliest = earliest;
    }
}
