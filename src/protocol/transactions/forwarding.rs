//! Getting transactions to a proposer, without flooding them.
//!
//! A validator whose turn draws near, and whose own transactions will not fill its block, invites
//! its neighbours to send theirs, and shares out the room by their backlogs. So a transaction
//! crosses one link, and under full load none moves at all.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use super::TransactionRouter;
use super::mempool::footprint_bytes;
use crate::chain::{Batch, Height, InstanceId};
use crate::protocol::context::Context;
use crate::protocol::outbox::{Outbox, Signal};
use crate::protocol::peers::PeerState;
use crate::protocol::{Control, LinkId, Message, Offence};

/// How many heights before its turn a validator invites.
const LEAD_HEIGHTS: u64 = 16;

/// How many heights ahead a node asks for blocks while it has no proposer for its transactions.
const DEMAND_STEP: u64 = 4;

/// What a forwarded batch needs beside the link's delay, to be in time.
const MARGIN: Duration = Duration::from_millis(10);

/// A full node hands over this many blocks' worth at a time, and hands a batch over again if it has
/// not committed after this many heights.
const HANDED_BLOCKS: usize = 4;
const HANDED_HEIGHTS: u64 = 64;

/// Room in the block that a validator expects to propose at `height`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Invite {
    height: Height,
    bytes_left: usize,
}

/// This node's next proposal, if no round fails.
#[derive(Clone, Copy, Debug)]
pub struct Turn {
    pub height: Height,
    /// False if its last block lost to another. Where Δ is too short for it, they all may.
    pub dependable: bool,
}

fn block_bytes(cx: &Context) -> usize {
    cx.params().consensus.max_block_bytes as usize
}

impl TransactionRouter {
    /// A validator invites its neighbours if its turn is near, and forwards what cannot wait for it.
    pub fn forward(&mut self, cx: &Context, turn: Option<Turn>, out: &mut Outbox) {
        let next = cx.next_instance();
        if let Some(turn) = turn.filter(|turn| turn.height < next.height.plus(LEAD_HEIGHTS)) {
            self.invite(cx, turn.height, out);
        }
        let fallback = turn.filter(|turn| turn.dependable).map(|turn| turn.height);
        while self.waiting_bytes() > 0
            && let Some((link, invite)) = self.best_invite(cx, next, fallback)
            && let Some(batch) = self.mempool.forward(invite.height, fallback.is_some())
        {
            let bytes_left = invite.bytes_left.saturating_sub(footprint_bytes(&batch));
            self.invites_received.insert(link, Invite { bytes_left, ..invite });
            out.send(link, Message::Forward { deadline: Some(invite.height), batch });
            self.raise_demand(cx, None, invite.height.minus(1), out);
        }
        if self.waiting_bytes() > 0 {
            let step = next.height.plus(DEMAND_STEP);
            let demand = turn.map_or(step, |turn| turn.height.minus(1).min(step));
            self.raise_demand(cx, None, demand, out);
        }
    }

    fn invite(&mut self, cx: &Context, turn: Height, out: &mut Outbox) {
        let room = block_bytes(cx).saturating_sub(self.waiting_bytes());
        let validators = cx.peers.iter().filter(|(_, peer)| peer.is_validator());
        let uninvited: Vec<_> =
            validators.clone().filter(|(link, _)| self.open_invite(cx, *link).is_none()).collect();
        if room == 0 || uninvited.is_empty() {
            return;
        }
        // A backlog is old news, so a neighbour that reports none still gets a share.
        let base = block_bytes(cx) / (8 * validators.clone().count()) + 1;
        let weight = |peer: &PeerState| (peer.backlog_bytes().min(block_bytes(cx)) + base) as u64;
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

    /// The earliest invitation that a batch can still reach in time, unless this node's own `turn`
    /// comes no later and has room for all that waits. A node with no turn to fall back on takes
    /// the latest if none seems in time: failed rounds make heights slower than it reckons.
    fn best_invite(
        &self,
        cx: &Context,
        next: InstanceId,
        turn: Option<Height>,
    ) -> Option<(LinkId, Invite)> {
        let (gap, now) = (cx.chain.min_block_gap(), cx.now());
        // An idle chain moves on only on a demand, and the batch arrives before the demand does.
        let idle = self.demand < next.height
            && now - cx.parent_proposed_at(next) > gap + cx.chain.delivery_timeout() / 2;
        let overflows = self.waiting_bytes() > block_bytes(cx);
        let invites = self.invites_received.iter().filter_map(|(link, invite)| {
            let peer =
                cx.peers.get(*link).filter(|it| invite.bytes_left > 0 && it.is_responsive(now))?;
            // The ring says when its turn is. A liar could otherwise always be the earliest.
            let turns = cx.turns_before(next, peer.index()?)?;
            let height = next.height.plus(turns);
            let in_time = idle || gap * turns as u32 >= peer.round_trip() + MARGIN;
            let of_use = overflows || turn.is_none_or(|turn| height < turn);
            // `Ok` sorts before `Err`.
            let rank = if in_time { Ok(height) } else { Err(Reverse(height)) };
            (height <= invite.height && (in_time || turn.is_none()) && of_use).then_some((
                rank,
                *link,
                Invite { height, ..*invite },
            ))
        });
        invites.min_by_key(|(rank, ..)| *rank).map(|(_, link, invite)| (link, invite))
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
            let bytes_left = block_bytes(cx).min(bytes as usize);
            self.invites_received.insert(link, Invite { height, bytes_left });
            if self.waiting_bytes() > 0 {
                out.signal(Signal::TransactionsReady);
            }
        }
    }

    /// Whatever is dropped here, its owner offers again.
    pub fn on_forward(
        &mut self,
        link: LinkId,
        deadline: Option<Height>,
        batch: &Arc<Batch>,
        out: &mut Outbox,
    ) {
        if self.mempool.check(batch).is_err() {
            return out.disconnect(link, Offence::BadBatch);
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
                && peer.backlog_bytes() < block_bytes(cx)
                && peer.is_validator() == any_validator
        });
        let deadline = cx.chain.committed().plus(HANDED_HEIGHTS);
        while self.mempool.forwarded_bytes() < HANDED_BLOCKS * block_bytes(cx)
            && let Some(link) = out.rng.choice(&links).copied()
            && let Some(batch) = self.mempool.forward(deadline, false)
        {
            // A batch that was handed over before and never committed goes to every eligible peer.
            let again = self.mempool.was_forwarded_before(batch.id());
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
