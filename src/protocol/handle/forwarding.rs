//! Getting transactions to a proposer, without flooding them.
//!
//! A validator whose turn draws near, and whose own transactions will not fill its block, invites
//! its neighbours to send theirs, and shares out the room by their backlogs. So a transaction
//! crosses one link, and under full load none moves at all.

use std::sync::Arc;
use std::time::Duration;

use crate::chain::{Batch, Height, InstanceId, ValidatorIndex};
use crate::protocol::state::mempool::footprint_bytes;
use crate::protocol::state::peers::{Invite, PeerState};
use crate::protocol::{Control, LinkId, Message, Offence, Replica};

/// How many heights before its turn a validator invites.
const LEAD_HEIGHTS: u64 = 16;

/// How many heights ahead a node asks for blocks while it has no proposer for its transactions.
const DEMAND_STEP: u64 = 4;

/// What a forwarded batch needs beside the link's delay, to be in time.
const MARGIN: Duration = Duration::from_millis(10);

/// A node that does not vote hands over this many blocks' worth at a time, and hands a batch over
/// again if it has not committed after this many heights.
const HANDED_BLOCKS: usize = 4;
const HANDED_HEIGHTS: u64 = 64;

impl Replica {
    pub(in crate::protocol) fn place_transactions(&mut self) {
        if self.seat().me.is_none() {
            return self.hand_over();
        }
        let next = self
            .line()
            .last()
            .map_or(self.consensus.head(), |tip| tip.header.instance().after(tip.header.id()));
        let turn = self.own_turn(next);
        if let Some(turn) = turn.filter(|turn| *turn < next.height.plus(LEAD_HEIGHTS)) {
            self.invite(turn);
        }
        // Where Δ is too short for this node, its turn can fail at every height.
        let sure_turn = turn.filter(|_| !self.lost_its_turn);
        while self.mempool.waiting_bytes() > 0
            && let Some((link, invite)) = self.best_invite(next, sure_turn)
            && let Some(batch) = self.mempool.forward(invite.height, sure_turn.is_some())
        {
            if let Some(peer) = self.peers.get_mut(link) {
                peer.invited_us = Some(Invite {
                    bytes_left: invite.bytes_left.saturating_sub(footprint_bytes(&batch)),
                    ..invite
                });
            }
            self.send(link, Message::Forward { deadline: Some(invite.height), batch });
            self.raise_demand(None, invite.height.minus(1));
        }
        if self.mempool.waiting_bytes() > 0 {
            let step = next.height.plus(DEMAND_STEP);
            self.raise_demand(None, turn.map_or(step, |turn| turn.minus(1).min(step)));
        }
    }

    /// How many turns pass, from `next` on, before that of `who`.
    fn turns_before(&self, next: InstanceId, who: ValidatorIndex) -> Option<u64> {
        let author = self.parent_of(next).map(|parent| parent.author);
        self.schedule.at(next.height).plan.turns_before(author, next.height, who)
    }

    /// The height of this node's next proposal, if no round fails.
    fn own_turn(&self, next: InstanceId) -> Option<Height> {
        let seat = self.schedule.at(next.height);
        let turns = self.turns_before(next, seat.me?)?;
        let proposing = self.building.is_some() || self.signing.proposal_is_unsent();
        // In whichever round it is proposing, the ring goes on from this node.
        let turns = if proposing { seat.plan.ring().len() as u64 } else { turns };
        Some(next.height.plus(turns)).filter(|turn| self.signing.may_sign(*turn))
    }

    fn invite(&mut self, turn: Height) {
        let (block_bytes, committed) =
            (self.params.consensus.max_block_bytes as usize, self.committed());
        let room = block_bytes.saturating_sub(self.mempool.waiting_bytes());
        let uninvited = |peer: &PeerState| {
            peer.index.is_some()
                && peer.budgets.invite.is_none_or(|invite| invite.height <= committed)
        };
        if room == 0 || !self.peers.iter().any(|(_, peer)| uninvited(peer)) {
            return;
        }
        // A backlog is old news, so a neighbour that reports none still gets a share.
        let validators = self.peers.iter().filter(|(_, peer)| peer.index.is_some());
        let base = block_bytes / (8 * validators.clone().count().max(1)) + 1;
        let weight = |peer: &PeerState| (peer.backlog_bytes().min(block_bytes) + base) as u64;
        let total: u64 = validators.map(|(_, peer)| weight(peer)).sum();
        for link in self.peers.links_where(uninvited) {
            let Some(peer) = self.peers.get_mut(link) else { continue };
            let bytes = (room as u64 * weight(peer)).div_ceil(total);
            peer.budgets.invite = Some(Invite { height: turn, bytes_left: bytes as usize });
            self.send(link, Control::Invite { height: turn, bytes: bytes as u32 });
        }
    }

    /// Tells a new link what is left of the room that its node was offered.
    pub(super) fn repeat_invite(&mut self, link: LinkId) {
        let invite = self.peers.get(link).and_then(|peer| peer.budgets.invite);
        if let Some(Invite { height, bytes_left }) =
            invite.filter(|it| it.height > self.committed())
        {
            self.send(link, Control::Invite { height, bytes: bytes_left as u32 });
        }
    }

    /// The earliest invitation that a batch can still reach in time, unless this node's own turn
    /// comes no later and has room for all that waits. A node with no turn to fall back on takes
    /// the latest if none seems in time: failed rounds make heights slower than it reckons.
    fn best_invite(&self, next: InstanceId, turn: Option<Height>) -> Option<(LinkId, Invite)> {
        let (gap, now) = (self.min_gap(), self.now.moment);
        // An idle chain moves on only when it is asked to, and the batch outruns the request.
        let idle =
            self.demand < next.height && now - self.proposed_at(next) > gap + self.patience() / 2;
        let overflows =
            self.mempool.waiting_bytes() > self.params.consensus.max_block_bytes as usize;
        let invites = self.peers.iter().filter_map(|(link, peer)| {
            let invite = peer
                .invited_us
                .filter(|invite| invite.bytes_left > 0 && peer.is_responsive(now))?;
            // The ring says when its turn is. A liar could otherwise always be the earliest.
            let turns = self.turns_before(next, peer.index?)?;
            let height = next.height.plus(turns);
            let in_time = idle || gap * turns as u32 >= peer.round_trip() + MARGIN;
            let of_use = overflows || turn.is_none_or(|turn| height < turn);
            let rank = if in_time { height.0 } else { u64::MAX - turns };
            (height <= invite.height && (in_time || turn.is_none()) && of_use).then_some((
                rank,
                link,
                Invite { height, ..invite },
            ))
        });
        invites.min_by_key(|(rank, ..)| *rank).map(|(_, link, invite)| (link, invite))
    }

    pub(super) fn on_invite(&mut self, link: LinkId, height: Height, bytes: u32) {
        let latest = self.schedule.horizon().plus(LEAD_HEIGHTS);
        if let Some(peer) = self.peers.get_mut(link).filter(|_| height <= latest) {
            peer.invited_us = Some(Invite {
                height,
                bytes_left: bytes.min(self.params.consensus.max_block_bytes) as usize,
            });
            self.stirred |= self.mempool.waiting_bytes() > 0;
        }
    }

    pub(super) fn on_forward(
        &mut self,
        link: LinkId,
        deadline: Option<Height>,
        batch: &Arc<Batch>,
    ) {
        if self.mempool.check(batch).is_err() {
            return self.disconnect(link, Offence::BadBatch);
        }
        // Whatever is dropped here, its owner offers again.
        let Some(deadline) = deadline else {
            self.stirred |=
                !self.mempool.is_half_full() && self.mempool.own(Arc::clone(batch)).is_ok();
            return;
        };
        if let Some(invite) = self.peers.get_mut(link).and_then(|peer| peer.budgets.invite.as_mut())
            && invite.bytes_left > 0
        {
            invite.bytes_left = invite.bytes_left.saturating_sub(footprint_bytes(batch));
            self.stirred |= !self.mempool.has_work_for(deadline);
            self.mempool.host(deadline.min(invite.height), Arc::clone(batch));
        }
    }

    /// A node that does not vote gets no invitations, and gives its batches to a peer to own.
    fn hand_over(&mut self) {
        let (block_bytes, now) = (self.params.consensus.max_block_bytes as usize, self.now.moment);
        if self.mempool.waiting_bytes() == 0 || self.is_behind() {
            return;
        }
        let willing =
            |peer: &PeerState| peer.is_responsive(now) && peer.backlog_bytes() < block_bytes;
        let any_validator = self.peers.iter().any(|(_, peer)| peer.index.is_some());
        let links =
            self.peers.links_where(|peer| willing(peer) && peer.index.is_some() == any_validator);
        while self.mempool.forwarded_bytes() < HANDED_BLOCKS * block_bytes
            && let Some(link) = self.rng.choice(&links).copied()
            && let Some(batch) = self.mempool.forward(self.committed().plus(HANDED_HEIGHTS), false)
        {
            // A peer has let it down, and chance could pick faulty ones many times over.
            let takers = if self.mempool.has_come_back(batch.id()) { &links[..] } else { &[link] };
            for link in takers {
                self.send(*link, Message::Forward { deadline: None, batch: Arc::clone(&batch) });
            }
        }
    }

    pub(super) fn on_demand(&mut self, link: LinkId, height: Height) {
        self.raise_demand(Some(link), height.min(self.schedule.horizon().plus(LEAD_HEIGHTS)));
    }

    fn raise_demand(&mut self, from: Option<LinkId>, height: Height) {
        if height > self.demand.max(self.committed()) {
            self.demand = height;
            self.watch_proposer();
            self.stirred = true;
            let links = self
                .mesh_links(self.consensus.head().height)
                .into_iter()
                .filter(|link| Some(*link) != from);
            self.send_to_all(links, &Control::Demand(height));
        }
    }
}
