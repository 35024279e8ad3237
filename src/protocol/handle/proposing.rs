//! This node's turn: when to propose, and what.

use std::sync::Arc;
use std::time::Duration;

use crate::chain::{
    Body, Certificate, Header, HeaderFields, Height, IdentitySignature, InstanceId, Operation,
    Proposal, Record, Round, Subject, VoteKind,
};
use crate::protocol::consensus::Opening;
use crate::protocol::state::blocks::Block;
use crate::protocol::state::pacer::Pipeline;
use crate::protocol::state::signing::Unsent;
use crate::protocol::state::timers::Wake;
use crate::protocol::time::{micros, millis};
use crate::protocol::{Action, BodyAction, Moment, Notice, Replica, StorageAction};

/// A fresh block whose body the driver is encoding.
#[derive(Debug)]
pub struct Building {
    ticket: u64,
    opening: Opening,
    time_ms: u64,
}

impl Replica {
    /// The round that waits for this node's proposal, if one does.
    fn own_opening(&self) -> Option<Opening> {
        self.consensus.opening().filter(|&Opening { instance, round, .. }| {
            let me = self.schedule.at(instance.height).me;
            self.is_open(instance, round)
                && me.is_some()
                && self.proposer(instance, round) == me
                && self.signing.may_sign(instance.height)
        })
    }

    pub(in crate::protocol) fn consider_proposing(&mut self) {
        if self.building.is_some() || self.signing.proposal_is_unsent() {
            return;
        }
        let Some(opening @ Opening { instance, round, valid }) = self.own_opening() else { return };
        if let Some(signed_before) = self.signing.proposals.get(&(instance, round)).cloned() {
            self.publish(&signed_before, None);
        } else if let Some((valid_round, id)) = valid {
            let prevotes =
                Subject { instance, round: valid_round, kind: VoteKind::Prevote, block: Some(id) };
            if let (Some(block), Some(prevotes)) =
                (self.blocks.get(&id), self.votes.certified(&prevotes))
            {
                self.sign_proposal(
                    Arc::clone(&block.header),
                    round,
                    Some(prevotes.certificate()),
                    None,
                );
            }
        } else if round > Round::FIRST || self.is_due(instance) {
            self.build(opening);
        }
    }

    /// Whether it is time for a fresh block in round 0. If not, a timer or a commit will ask again.
    fn is_due(&mut self, instance: InstanceId) -> bool {
        let (params, height) = (self.params.consensus, instance.height);
        let urgent = self.mempool.has_work_for(height)
            || self.demand >= height
            || self.schedule.change_awaits(height)
            || !self.operations_to_propose(height).is_empty()
            || self.has_liveness_news();
        let idle = if urgent { Duration::ZERO } else { millis(params.heartbeat_ms) };
        let Some(paced) = self.paced_gap(instance) else { return false };
        let due = self.proposed_at(instance) + self.min_gap().max(paced).max(idle);
        if self.now.moment < due {
            self.timers.arm(Wake::Propose, due);
        }
        self.now.moment >= due
    }

    /// The least time between two proposals. Any faster, and small blocks would fill the window in a
    /// burst, then leave transactions to wait for the first of them to commit.
    pub(super) fn min_gap(&self) -> Duration {
        let params = &self.params.consensus;
        let even = if params.pacing && params.window > 1 {
            self.travel_to_commit() / params.window
        } else {
            Duration::ZERO
        };
        even.clamp(millis(params.min_block_gap_ms), millis(params.heartbeat_ms))
    }

    /// An ample bound on the time that a block and its votes spend on the links.
    fn travel_to_commit(&self) -> Duration {
        micros(self.seat().plan.diameter_us()) * 3
    }

    /// How long after the parent to propose, or `None` to wait for a commit.
    fn paced_gap(&self, instance: InstanceId) -> Option<Duration> {
        if !self.params.consensus.pacing {
            return Some(Duration::ZERO);
        }
        let gap = self.pacer.gap(Pipeline {
            in_flight_blocks: self.line().count(),
            travelling_blocks: self.travel_to_commit().div_duration_f32(self.min_gap()) as usize,
            next_is_small: !self.mempool.has_plenty(),
            in_flight_bytes: self.line().map(|block| u64::from(block.header.body_bytes)).sum(),
            parent_bytes: self.parent_of(instance).map_or(0, |parent| parent.body_bytes.into()),
            max_block_bytes: self.params.consensus.max_block_bytes.into(),
            diameter_us: self.seat().plan.diameter_us().into(),
        });
        gap.map(|gap| gap.min(millis(self.params.consensus.heartbeat_ms)))
    }

    /// When the parent was proposed, by this node's clock: its header's arrival less the way here.
    pub(super) fn proposed_at(&self, instance: InstanceId) -> Moment {
        let seen_at =
            self.blocks.get(&instance.parent).map_or(self.last_seen_at, |parent| parent.seen_at);
        let seat = self.schedule.at(instance.height);
        let ends = self.parent_of(instance).zip(seat.me);
        let rtt_us = ends.map_or(0, |(parent, me)| {
            seat.plan.distance_us(parent.author, me).min(seat.plan.diameter_us())
        });
        Moment(seen_at.0.saturating_sub(u64::from(rtt_us / 2)))
    }

    /// The blocks that are expected to commit next, in order.
    pub(super) fn line(&self) -> impl Iterator<Item = &Block> {
        self.consensus.line().map_while(|(id, _)| self.blocks.get(&id))
    }

    fn operations_to_propose(&self, height: Height) -> Vec<Operation> {
        self.operations.select(height, self.line().flat_map(|block| &block.header.operations))
    }

    fn build(&mut self, opening: Opening) {
        let height = opening.instance.height;
        let parent_ms = self.parent_of(opening.instance).map_or(0, |parent| parent.time_ms);
        let (ticket, time_ms) =
            (self.rng.u64(..), self.now.unix_ms.max(parent_ms.saturating_add(1)));
        self.building = Some(Building { ticket, opening, time_ms });
        // A block that failed at this height may have been too large for the timers, and another
        // full one would only add to the jam. A proposer that never spoke costs no size.
        let failed =
            self.blocks.from(height).take_while(|block| block.header.height == height).count();
        // In a later round, every block that is here dies if this one commits. Leaving their batches
        // out would let the proposer before this one doom them, by withholding its body each time.
        let rivals = opening.round > Round::FIRST;
        if rivals {
            self.blocks.from(height).for_each(|block| self.mempool.abandon(block.header.id()));
        }
        let batches = self.mempool.fill_block(height, 2 * failed as u32);
        if rivals {
            self.locate_batches(height);
        }
        self.peers.end_invites();
        self.act(Action::Body(BodyAction::Build { ticket, height, time_ms, batches }));
    }

    pub(in crate::protocol) fn on_built(&mut self, ticket: u64, body: Arc<Body>) {
        let Some(Building { opening, time_ms, .. }) =
            self.building.take_if(|building| building.ticket == ticket)
        else {
            return;
        };
        self.mempool.abandon_building();
        if self.own_opening() == Some(opening)
            && let Some(header) = self.fresh_header(opening.instance, time_ms, &body)
        {
            self.mempool.seen_in(header.id(), body.batch_ids());
            let depth = header.height.0 - self.committed().0;
            self.notice(Notice::Proposed { height: header.height, block: header.id(), depth });
            self.sign_proposal(Arc::new(header), opening.round, None, Some(body));
        } else {
            self.locate_batches(self.consensus.head().height);
        }
        self.stirred = true;
    }

    /// A batch that has come back from one block may stand in another, from `height` on.
    pub(super) fn locate_batches(&mut self, height: Height) {
        for block in self.blocks.from(height) {
            if let Some(body) = block.body() {
                self.mempool.seen_in(block.header.id(), body.batch_ids());
            }
        }
    }

    fn fresh_header(&self, instance: InstanceId, time_ms: u64, body: &Body) -> Option<Header> {
        let seat = self.schedule.at(instance.height);
        Some(Header::new(HeaderFields {
            view: seat.plan.view_hash(),
            app_hash: self.schedule.app_hash_in(instance.height)?.clone(),
            absent: self.attendance.silent(),
            operations: self.operations_to_propose(instance.height),
            ..HeaderFields::of(instance, seat.me?, time_ms, body)
        }))
    }

    fn sign_proposal(
        &mut self,
        header: Arc<Header>,
        round: Round,
        justification: Option<Arc<Certificate>>,
        body: Option<Arc<Body>>,
    ) {
        let mut proposal =
            Proposal { header, round, justification, signature: IdentitySignature([0; 64]) };
        let claim = proposal.claim();
        proposal.signature =
            self.setup.signer.sign_identity(&claim.signed_bytes(&self.setup.genesis.chain_id));
        self.act(Action::Storage(StorageAction::Record(Record::Proposal(proposal.clone()))));
        let proposal = Arc::new(proposal);
        self.signing.proposals.insert((claim.instance, round), Arc::clone(&proposal));
        self.signing.unsent.push_back(Unsent::Proposal(proposal, body));
    }

    /// Sends out a durable proposal of this node's, unless its round has closed meanwhile.
    pub(super) fn publish(&mut self, proposal: &Arc<Proposal>, body: Option<Arc<Body>>) {
        let (instance, id) = (proposal.header.instance(), proposal.header.id());
        let open = self.is_open(instance, proposal.round)
            && !self.proposals.contains_key(&(instance, proposal.round));
        match self.schedule.at(instance.height).me.filter(|_| open) {
            Some(me) => self.accept_proposal(None, proposal, me, body),
            None if self.blocks.get(&id).is_none() => {
                self.mempool.abandon(id);
                self.locate_batches(self.consensus.head().height);
            }
            None => {}
        }
        self.stirred = true;
    }
}
