//! Getting transactions to a proposer, without flooding them.
//!
//! A validator whose turn draws near, and whose own transactions will not fill its block, invites
//! its neighbours to send theirs, and shares out the room by their backlogs. So a transaction
//! crosses one link, and under full load none moves at all.
//!
//! One rule gets a batch past proposers that fail it, whether they censor it or their blocks die:
//! it goes next to the proposer that it has tried least often, its own node included.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use super::TransactionRouter;
use super::mempool::{Refusal, footprint_bytes};
use crate::chain::{Batch, Height, InstanceId, NodeId};
use crate::protocol::context::Context;
use crate::protocol::outbox::{Outbox, Signal};
use crate::protocol::peers::PeerState;
use crate::protocol::{Control, LinkId, Message, Moment, Offence};

/// How many heights before its turn a validator invites.
const LEAD_HEIGHTS: u64 = 16;

/// How many heights ahead a node asks for blocks while it has no proposer for its transactions.
const DEMAND_STEP: u64 = 4;

/// What a forwarded batch needs beside the link's delay, to be in time.
const MARGIN: Duration = Duration::from_millis(5);

/// A full node hands over this many blocks' worth at a time, and hands a batch over again if it has
/// not committed after this many heights, or after this long and at least one more height.
const HANDED_BLOCKS: usize = 4;
const HANDED_HEIGHTS: u64 = 64;
const HANDED_TIME: Duration = Duration::from_secs(120);

/// Room in the block that a validator expects to propose at `height`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Invite {
    height: Height,
    bytes_left: usize,
}

fn max_block_bytes(cx: &Context) -> usize {
    cx.params().consensus.max_block_bytes as usize
}

impl TransactionRouter {
    /// A validator invites its neighbours if its turn is near, and forwards what cannot wait for it.
    /// `turn` is the height of its next proposal, if no round fails.
    pub fn forward(&mut self, cx: &Context, turn: Option<Height>, out: &mut Outbox) {
        let next = cx.next_instance();
        if let Some(turn) = turn.filter(|turn| *turn < next.height.plus(LEAD_HEIGHTS)) {
            self.invite(cx, turn, out);
        }
        while let Some((link, taker, invite)) = self.best_invite(cx, next, turn)
            && let Some(batch) = self.mempool.forward(taker, invite.height)
        {
            let bytes_left = invite.bytes_left.saturating_sub(footprint_bytes(&batch));
            self.invites_received.insert(link, Invite { bytes_left, ..invite });
            out.send(link, Message::Forward { deadline: Some(invite.height), batch });
            self.raise_demand(cx, None, invite.height.minus(1), out);
        }
        if self.waiting_bytes() > 0 {
            let step = next.height.plus(DEMAND_STEP);
            let demand = turn.map_or(step, |turn| turn.minus(1).min(step));
            self.raise_demand(cx, None, demand, out);
        }
    }

    fn invite(&mut self, cx: &Context, turn: Height, out: &mut Outbox) {
        let block_bytes = cx.block_bytes();
        let room = block_bytes.saturating_sub(self.waiting_bytes());
        let validators = cx.peers.iter().filter(|(_, peer)| peer.is_validator());
        let uninvited: Vec<_> =
            validators.clone().filter(|(link, _)| self.open_invite(cx, *link).is_none()).collect();
        if room == 0 || uninvited.is_empty() {
            return;
        }
        // A backlog is old news, so a neighbour that reports none still gets a share.
        let base = block_bytes / (8 * validators.clone().count()) + 1;
        let weight = |peer: &PeerState| (peer.backlog_bytes().min(block_bytes) + base) as u64;
        let total: u64 = validators.map(|(_, peer)| weight(peer)).sum();
        for (link, peer) in uninvited {
            let Some(invite) = self.invites_sent.get_mut(link) else { continue };
            let bytes = (room as u64 * weight(peer)).div_ceil(total);
            *invite = Some(Invite { height: turn, bytes_left: bytes as usize });
            out.send(link, Control::Invite { height: turn, bytes: bytes as u32 });
        }
    }

    /// This node's invitation to a peer, unless its height has committed.
    fn open_invite(&self, cx: &Context, link: LinkId) -> Option<Invite> {
        self.invites_sent.get(link)?.filter(|invite| invite.height > cx.chain.committed())
    }

    /// Tells a new link what is left of the room that its node was offered, and the demand.
    pub fn on_validator_linked(&self, cx: &Context, link: LinkId, out: &mut Outbox) {
        if let Some(Invite { height, bytes_left }) = self.open_invite(cx, link) {
            out.send(link, Control::Invite { height, bytes: bytes_left as u32 });
        }
        out.send(link, Control::Demand(self.demand));
    }

    /// Where the oldest waiting batch should go, unless it is best left for this node's own `turn`.
    /// Among proposers that it has tried equally often, that is the earliest which it can reach in time.
    /// If none seems in time it is the latest, since failed rounds make heights slower than reckoned.
    fn best_invite(
        &self,
        cx: &Context,
        next: InstanceId,
        turn: Option<Height>,
    ) -> Option<(LinkId, NodeId, Invite)> {
        let tried = self.mempool.tried_by_next()?;
        let tries = |id: NodeId| tried.iter().filter(|it| **it == id).count();
        let (now, parent_at) = (cx.now(), cx.parent_proposed_at(next));
        // The blocks before a proposer's turn are taken to be small.
        let gap = cx.pace.small_block_gap(&cx.chain);
        // An idle chain moves on only on a demand, and the batch arrives before the demand does.
        let idle =
            self.demand < next.height && now - parent_at > gap + cx.chain.delivery_timeout() / 2;
        // What overflows this node's next block would have to wait for a later one.
        let overflows = self.waiting_bytes() > cx.block_bytes();
        let own_rank = turn.map(|turn| {
            (tries(cx.chain.id()), Ok(if overflows { Height(u64::MAX) } else { turn }))
        });
        let lap = cx.chain.epoch_at(next.height).plan.ring().len() as u64;
        let invites = self.invites_received.iter().filter_map(|(link, invite)| {
            let peer =
                cx.peers.get(*link).filter(|it| invite.bytes_left > 0 && it.is_responsive(now))?;
            // The ring says when its turn is. A liar could otherwise always be the earliest.
            let mut turns = cx.turns_before(next, peer.index()?)?;
            // An invitation for the next lap can overtake the block of this one, which is filled by then.
            if next.height.plus(turns + lap) <= invite.height {
                turns += lap;
            }
            let height = next.height.plus(turns);
            if height > invite.height {
                return None;
            }
            let in_time = idle
                || cx.waits_for_a_commit(turns)
                || cx.earliest_proposal(next, turns, gap) >= now + peer.round_trip() / 2 + MARGIN;
            // `Ok` sorts before `Err`.
            let rank = (tries(peer.id()), if in_time { Ok(height) } else { Err(Reverse(height)) });
            own_rank
                .is_none_or(|own| rank < own)
                .then_some((rank, (*link, peer.id(), Invite { height, ..*invite })))
        });
        invites.min_by_key(|(rank, _)| *rank).map(|(_, best)| best)
    }

    /// A forwarded batch makes no demand for its own height, which could overtake it. If the head
    /// then stands still, its proposer may have died with the batch, so the demand follows.
    pub fn on_tick(&mut self, cx: &Context, out: &mut Outbox) {
        let (committed, now) = (cx.chain.committed(), cx.now());
        let has_passed = |(deadline, at): &mut (Height, Moment)| {
            *deadline <= committed
                || (*deadline < committed.plus(HANDED_HEIGHTS) && now - *at > HANDED_TIME)
        };
        while let Some((deadline, _)) = self.handed.pop_front_if(has_passed) {
            self.mempool.recall_forwarded(deadline);
        }
        let waits = self.mempool.forwarded_bytes() > 0 && cx.chain.epoch().me.is_some();
        let head = waits.then_some(cx.chain.head().height);
        if let Some(head) =
            std::mem::replace(&mut self.forwarded_at, head).filter(|before| Some(*before) == head)
        {
            self.raise_demand(cx, None, head, out);
        }
    }

    /// The proposer may not have heard the demand, if the mesh between them is faulty.
    pub fn on_stalled(&self, cx: &Context, out: &mut Outbox) {
        let head = cx.chain.head();
        if self.demand >= head.height && cx.blocks.at(head.height).next().is_none() {
            out.send_to_all(cx.peers.validators(), &Control::Demand(self.demand));
        }
    }

    pub fn on_invite(
        &mut self,
        cx: &Context,
        link: LinkId,
        height: Height,
        bytes: u32,
        out: &mut Outbox,
    ) {
        if height <= cx.chain.horizon().plus(LEAD_HEIGHTS) {
            let bytes_left = max_block_bytes(cx).min(bytes as usize);
            self.invites_received.insert(link, Invite { height, bytes_left });
            if self.waiting_bytes() > 0 {
                out.signal(Signal::TransactionsReady);
            }
        }
    }

    /// Whatever is dropped here, its owner offers again.
    pub fn on_forward(
        &mut self,
        cx: &Context,
        link: LinkId,
        deadline: Option<Height>,
        batch: &Arc<Batch>,
        out: &mut Outbox,
    ) {
        match self.mempool.check(batch) {
            Ok(()) => {}
            // A node of the first release passes on such batches in good faith.
            Err(Refusal::BatchTooLarge) => return,
            Err(_) if cx.chain.has_changed_params() => return,
            Err(_) => return out.disconnect(link, Offence::BadBatch),
        }
        let Some(deadline) = deadline else {
            if !self.mempool.is_half_full() && self.mempool.own(Arc::clone(batch)).is_ok() {
                out.signal(Signal::TransactionsReady);
            }
            return;
        };
        if let Some(Some(invite)) = self.invites_sent.get_mut(link)
            && invite.bytes_left > 0
        {
            invite.bytes_left = invite.bytes_left.saturating_sub(footprint_bytes(batch));
            if !self.mempool.has_work_for(deadline) {
                out.signal(Signal::TransactionsReady);
            }
            self.mempool.receive(deadline.min(invite.height), Arc::clone(batch));
        }
    }

    /// A full node gets no invitations, and gives its batches to a peer to own.
    pub fn hand_over(&mut self, cx: &Context, out: &mut Outbox) {
        let any_validator = cx.peers.iter().any(|(_, peer)| peer.is_validator());
        let links = cx.peers.links_where(|peer| {
            peer.is_responsive(cx.now())
                && peer.backlog_bytes() < max_block_bytes(cx)
                && peer.is_validator() == any_validator
        });
        let deadline = cx.chain.committed().plus(HANDED_HEIGHTS);
        while self.mempool.forwarded_bytes() < HANDED_BLOCKS * max_block_bytes(cx)
            && let Some(again) = self.mempool.tried_by_next().map(|tried| !tried.is_empty())
            && let Some(link) = out.rng.choice(&links).copied()
            && let Some(peer) = cx.peers.get(link)
            && let Some(batch) = self.mempool.forward(peer.id(), deadline)
        {
            if self.handed.back().is_none_or(|(last, _)| *last < deadline) {
                self.handed.push_back((deadline, cx.now()));
            }
            // A batch that was handed over before and never committed goes to every eligible peer.
            for link in if again { &links[..] } else { std::slice::from_ref(&link) } {
                out.send(*link, Message::Forward { deadline: None, batch: Arc::clone(&batch) });
            }
        }
    }

    pub fn on_demand(&mut self, cx: &Context, link: LinkId, height: Height, out: &mut Outbox) {
        self.raise_demand(cx, Some(link), height.min(cx.chain.horizon().plus(LEAD_HEIGHTS)), out);
    }

    fn raise_demand(
        &mut self,
        cx: &Context,
        from: Option<LinkId>,
        height: Height,
        out: &mut Outbox,
    ) {
        if height > self.demand.max(cx.chain.committed()) {
            self.demand = height;
            out.signal(Signal::DemandRaised);
            let mesh = cx.mesh_links(cx.chain.head().height);
            out.send_to_all(
                mesh.into_iter().filter(|it| Some(*it) != from),
                &Control::Demand(height),
            );
        }
    }
}
