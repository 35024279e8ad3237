//! The peer table: the live links, whom to keep links to, and the statuses that links carry.
//!
//! Invariants:
//! - A node has at most one link.
//! - A peer has an index exactly if it is a validator at the head or in a view that is pending.
//!   Any other peer is a *guest*.

mod peer;
mod rtt_floor;

use std::collections::BTreeMap;
use std::time::Duration;

pub use peer::PeerState;

use super::context::Chain;
use super::outbox::Outbox;
use super::{Action, Control, LinkId, Moment, Offence, Peer, Queueing, Status};
use crate::chain::{NodeId, ValidatorIndex};
use crate::topology::{Plan, scramble};

pub const STATUS_PERIOD: Duration = Duration::from_millis(500);

/// A link that carries nothing for this long is closed.
pub const SILENCE_LIMIT: Duration = Duration::from_secs(10);

/// How many validators a full node keeps links to.
const FOLLOWED_VALIDATORS: usize = 4;

#[derive(Debug)]
pub struct Peers {
    /// Picks the validators that a full node follows.
    seed: u64,
    links: BTreeMap<LinkId, PeerState>,
    by_id: BTreeMap<NodeId, LinkId>,
}

impl Peers {
    pub fn new(seed: u64) -> Self {
        Self { seed, links: BTreeMap::new(), by_id: BTreeMap::new() }
    }

    pub fn get(&self, link: LinkId) -> Option<&PeerState> {
        self.links.get(&link)
    }

    pub fn index(&self, link: LinkId) -> Option<ValidatorIndex> {
        self.get(link)?.index
    }

    pub fn link_of(&self, id: &NodeId) -> Option<LinkId> {
        self.by_id.get(id).copied()
    }

    pub fn link_to(&self, plan: &Plan, index: ValidatorIndex) -> Option<LinkId> {
        self.link_of(&plan.validators().get(index)?.id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (LinkId, &PeerState)> + Clone {
        self.links.iter().map(|(link, peer)| (*link, peer))
    }

    pub fn validators(&self) -> Vec<LinkId> {
        self.links_where(PeerState::is_validator)
    }

    pub fn links_where(&self, wanted: impl Fn(&PeerState) -> bool) -> Vec<LinkId> {
        self.iter().filter(|(_, peer)| wanted(peer)).map(|(link, _)| link).collect()
    }

    /// Whether the node at `link` is a validator at the tip of the chain.
    pub fn keeps_up(&self, chain: &Chain, link: LinkId) -> bool {
        self.get(link).is_some_and(|peer| {
            peer.is_validator() && peer.is_responsive(chain.now()) && !peer.lags()
        })
    }

    /// The caller has removed any older link to `id`.
    pub fn insert(&mut self, chain: &Chain, link: LinkId, id: NodeId) {
        let older = self.by_id.insert(id, link);
        debug_assert_eq!(older, None);
        self.links.insert(link, PeerState::new(id, chain.index_of(&id), chain.now()));
    }

    pub fn remove(&mut self, link: LinkId) -> Option<PeerState> {
        let peer = self.links.remove(&link)?;
        self.by_id.remove(&peer.id());
        Some(peer)
    }

    /// Tells the driver whom to keep links to, and looks up each peer's index anew.
    pub fn on_new_view(&mut self, chain: &Chain, out: &mut Outbox) {
        out.act(Action::SetPeers(self.known_validators(chain)));
        for peer in self.links.values_mut() {
            peer.index = chain.index_of(&peer.id());
        }
    }

    /// The other validators of the views from the head on.
    fn known_validators(&self, chain: &Chain) -> Vec<Peer> {
        let mut known: BTreeMap<NodeId, Peer> = BTreeMap::new();
        for epoch in chain.timeline().from(chain.head().height) {
            let neighbours: Vec<_> = if chain.is_member() {
                // Under new keys the seat is the same, and its neighbours may have new keys too.
                let kept = chain.epoch().me.filter(|me| epoch.plan.view().member(*me).is_some());
                let seat = epoch.me.or(kept);
                seat.iter().flat_map(|me| epoch.plan.neighbours(*me)).map(|(n, _)| n).collect()
            } else {
                let mut ring = epoch.plan.ring().to_vec();
                ring.sort_by_key(|index| scramble(self.seed, index.0.into()));
                ring.into_iter().take(FOLLOWED_VALIDATORS).collect()
            };
            let others = epoch.plan.view().iter().filter(|(_, it)| it.entry.id != chain.id());
            for (index, member) in others {
                let (id, address) = (member.entry.id, member.entry.address.clone());
                let neighbour =
                    neighbours.contains(&index) || known.get(&id).is_some_and(|it| it.neighbour);
                known.insert(id, Peer { id, address, neighbour, former_ids: Vec::new() });
            }
        }
        // A candidate measures the links that it is to get.
        for probe in chain.membership().probes(&chain.id()) {
            known.entry(probe.peer).and_modify(|peer| peer.neighbour = true);
        }
        let with_former_ids = |peer: &Peer| {
            let former_ids = chain.membership().former_ids(&peer.id);
            let former_ids = former_ids.filter(|id| !known.contains_key(id) && *id != chain.id());
            Peer { former_ids: former_ids.collect(), ..peer.clone() }
        };
        known.values().map(with_former_ids).collect()
    }

    /// Any message is a sign of life.
    pub fn on_message(&mut self, link: LinkId, now: Moment) {
        if let Some(peer) = self.links.get_mut(&link) {
            peer.heard_at = now;
        }
    }

    pub fn disconnect_silent(&self, now: Moment, out: &mut Outbox) {
        for link in self.links_where(|peer| now - peer.heard_at > SILENCE_LIMIT) {
            out.disconnect(link, Offence::Silent);
        }
    }

    /// Sends `status` with a nonce of its own on each link, and times the echo.
    pub fn send_status(
        &mut self,
        links: &[LinkId],
        status: &Status,
        now: Moment,
        out: &mut Outbox,
    ) {
        for link in links {
            // A peer that could guess the nonce could echo it early, and seem nearer than it is.
            let nonce = out.rng.u64(..);
            if let Some(peer) = self.links.get_mut(link)
                && peer.ping.is_none_or(|(_, sent_at)| now - sent_at > SILENCE_LIMIT)
            {
                peer.ping = Some((nonce, now));
            }
            out.send(*link, Control::Status(Status { nonce, ..status.clone() }));
        }
    }

    pub fn on_status(&mut self, chain: &Chain, link: LinkId, status: &Status, out: &mut Outbox) {
        out.send(link, Control::Echo { nonce: status.nonce });
        if let Some(peer) = self.links.get_mut(&link) {
            peer.status = Some(status.clone());
            // Without fast repair, a node that the tree has missed rightly waits for tree timers.
            peer.lags = chain.is_long_past(status.committed.next())
                && (chain.params().broadcast.fast_repair || status.committed < chain.oldest_kept());
        }
    }

    pub fn on_greeting(&mut self, link: LinkId) {
        self.links.entry(link).and_modify(|peer| peer.extended = true);
    }

    pub fn on_queueing(&mut self, link: LinkId, queueing: Queueing) {
        self.links.entry(link).and_modify(|peer| peer.queueing = Some(queueing));
    }

    pub fn on_echo(&mut self, link: LinkId, nonce: u64, now: Moment) {
        if let Some(peer) = self.links.get_mut(&link)
            && let Some((_, sent_at)) = peer.ping.take_if(|(sent, _)| *sent == nonce)
        {
            peer.record_rtt(now - sent_at);
        }
    }

    pub fn assert_invariants(&self) {
        assert_eq!(self.links.len(), self.by_id.len());
        assert!(self.iter().all(|(link, peer)| self.link_of(&peer.id()) == Some(link)));
    }
}
