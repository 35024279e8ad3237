//! Links coming and going, and the status that each carries at a steady pace.

use std::collections::BTreeMap;
use std::time::Duration;

use super::cost;
use crate::chain::{Height, NodeId, ValidatorIndex};
use crate::protocol::replica::serving_bucket;
use crate::protocol::state::peers::PeerState;
use crate::protocol::state::timers::Wake;
use crate::protocol::{Action, Control, LinkId, Offence, Peer, Replica, Status};
use crate::topology::scramble;

const STATUS_PERIOD: Duration = Duration::from_millis(500);

/// A link that carries nothing for this long is closed.
const SILENCE_LIMIT: Duration = Duration::from_secs(10);

/// How many validators a node that does not vote keeps links to.
const FOLLOWED_VALIDATORS: usize = 4;

impl Replica {
    pub(in crate::protocol) fn on_link_up(&mut self, link: LinkId, id: NodeId) {
        if let Some(older) = self.peers.link_of(&id) {
            self.forget_link(older);
        }
        let mut peer = PeerState::new(id, self.now.moment, serving_bucket(&self.setup));
        peer.index = self.index_of(&id);
        let votes = peer.index.is_some();
        self.peers.insert(link, peer);
        self.send_status([link]);
        if votes {
            self.repeat_proposals(link);
            self.repeat_votes(link);
            self.repeat_invite(link);
            self.send(link, Control::Demand(self.demand));
            self.arm(Wake::Reroute, Duration::from_millis(10));
            self.stirred = true;
        }
    }

    pub(in crate::protocol) fn forget_link(&mut self, link: LinkId) {
        if self.peers.remove(link).is_some() {
            self.blocks.forget_link(link);
            self.routes.forget(link);
            self.arm(Wake::Reroute, Duration::ZERO);
            self.arm(Wake::Repair, Duration::ZERO);
        }
    }

    pub(super) fn disconnect(&mut self, link: LinkId, offence: Offence) {
        if self.peers.get(link).is_some() {
            self.forget_link(link);
            self.act(Action::Disconnect { link, offence });
        }
    }

    /// A validator counts as one from the moment that its joining is known.
    pub(super) fn index_of(&self, id: &NodeId) -> Option<ValidatorIndex> {
        self.schedule
            .from(self.consensus.head().height)
            .find_map(|seat| seat.plan.validators().index_of(id))
    }

    /// Whether this node votes, or soon will.
    pub(super) fn is_member(&self) -> bool {
        self.schedule.from(self.consensus.head().height).any(|seat| seat.me.is_some())
    }

    /// Whether the node at `link` is a validator that can be relied on to relay.
    pub(super) fn keeps_up(&self, link: LinkId) -> bool {
        self.peers
            .get(link)
            .is_some_and(|peer| peer.keeps_up(self.now.moment, self.lowest_level_height()))
    }

    /// The lowest height that a peer which is level with this node can have reported. A status is
    /// up to a period old, and the chain moves on meanwhile.
    pub(super) fn lowest_level_height(&self) -> Height {
        self.floor().minus(self.heights_per_status())
    }

    fn heights_per_status(&self) -> u64 {
        let age = STATUS_PERIOD + self.patience();
        age.div_duration_f32(self.min_gap()) as u64
    }

    /// The links to this node's mesh peers.
    pub(super) fn mesh_links(&self, height: Height) -> Vec<LinkId> {
        let seat = self.schedule.at(height);
        let mesh = seat.me.map_or(&[][..], |me| seat.plan.mesh(me));
        mesh.iter().filter_map(|peer| self.peers.link_to(&seat.plan, *peer)).collect()
    }

    /// Brings the peers into line with the views from the head on.
    pub(in crate::protocol) fn follow_view(&mut self) {
        let (id, member) = (self.setup.signer.id(), self.is_member());
        let mut known = BTreeMap::new();
        for seat in self.schedule.from(self.consensus.head().height) {
            let mut neighbours: Vec<_> =
                seat.me.iter().flat_map(|me| seat.plan.neighbours(*me)).map(|(n, _)| n).collect();
            if !member {
                neighbours = seat.plan.ring().to_vec();
                neighbours.sort_by_key(|index| scramble(self.setup.seed, index.0.into()));
                neighbours.truncate(FOLLOWED_VALIDATORS);
            }
            for (index, member) in
                seat.plan.view().iter().filter(|(_, member)| member.entry.id != id)
            {
                let (id, address) = (member.entry.id, member.entry.address.clone());
                let neighbour = neighbours.contains(&index)
                    || known.get(&id).is_some_and(|peer: &Peer| peer.neighbour);
                known.insert(id, Peer { id, address, neighbour });
            }
        }
        // A candidate measures the links that it is to get.
        for probe in self.membership.probes(&id) {
            known.entry(probe.peer).and_modify(|peer| peer.neighbour = true);
        }
        self.peers.forget_former_validators(|id| known.contains_key(id));
        self.act(Action::SetPeers(known.into_values().collect()));
        for link in self.peers.links_where(|_| true) {
            let index = self.peers.get(link).and_then(|peer| self.index_of(&peer.id));
            if let Some(peer) = self.peers.get_mut(link) {
                peer.index = index;
            }
        }
        let plan = self.seat().plan.clone();
        self.attendance.seat(plan.validators(), self.now.moment);
        self.routes.detours.clear();
        self.arm(Wake::Reroute, Duration::ZERO);
    }

    pub(super) fn on_status_tick(&mut self) {
        let now = self.now.moment;
        for link in self.peers.links_where(|peer| now - peer.heard_at > SILENCE_LIMIT) {
            self.disconnect(link, Offence::Silent);
        }
        for (_, peer) in self.peers.iter_mut() {
            peer.past_heights = [peer.past_heights[1], peer.committed()];
        }
        self.send_status(self.peers.links_where(|_| true));
        self.find_detours();
        self.reroute();
        self.repeat_operations();
        self.report_latencies();
        self.evict_blocks();
        self.on_repair_tick();
        // This also expires what is parked.
        self.unblocked = true;
        self.stirred = true;
        self.arm(Wake::Status, STATUS_PERIOD);
    }

    pub(super) fn send_status(&mut self, links: impl IntoIterator<Item = LinkId>) {
        let mut status = Status {
            nonce: 0,
            committed: self.committed(),
            earliest: self.earliest,
            backlog_bytes: u32::try_from(self.mempool.waiting_bytes()).unwrap_or(u32::MAX),
            silent: self.attendance.silent(),
        };
        for link in links {
            // A peer that could guess the nonce could echo it early, and seem nearer than it is.
            status.nonce = self.rng.u64(..);
            let now = self.now.moment;
            if let Some(peer) = self.peers.get_mut(link)
                && peer.ping.is_none_or(|(_, sent_at)| now - sent_at > SILENCE_LIMIT)
            {
                peer.ping = Some((status.nonce, now));
            }
            self.send(link, Control::Status(status.clone()));
        }
    }

    pub(super) fn on_status(&mut self, link: LinkId, status: &Status) {
        if !self.affords(link, cost::LOOKUP) {
            return;
        }
        self.send(link, Control::Echo { nonce: status.nonce });
        let far = status.committed > self.committed().plus(self.params.consensus.window.into());
        let first = self.peers.get(link).is_some_and(|peer| peer.status.is_none());
        // A node that is catching up gets no allowance for the usual spread of commits.
        let binding = far || (first && self.is_catching_up());
        if let Some(peer) = self.peers.get_mut(link) {
            peer.status = Some(status.clone());
            if binding {
                peer.past_heights = [status.committed; 2];
            }
        }
        if binding || !self.is_member() {
            self.arm(Wake::Repair, Duration::ZERO);
        }
    }

    pub(super) fn on_echo(&mut self, link: LinkId, nonce: u64) {
        if let Some(peer) = self.peers.get_mut(link)
            && let Some((_, sent_at)) = peer.ping.take_if(|(sent, _)| *sent == nonce)
        {
            // Queueing only ever adds, so a shorter sample is believed at once and a longer one slowly.
            let sample = self.now.moment - sent_at;
            peer.rtt_floor.record(sample);
            peer.rtt = Some(peer.rtt.map_or(sample, |rtt| sample.min((rtt * 7 + sample) / 8)));
        }
    }
}
