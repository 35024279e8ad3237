//! Links opening and closing.

use std::collections::VecDeque;

use super::tcp::Flow;
use super::world::Task;
use super::{Hooks, HostId, Nanos, World, ns_per_byte};
use crate::chain::NodeId;
use crate::protocol::{Event, LinkId, Message, Offence, Peer};
use crate::sim::Model;

/// The mean wait before another attempt to reach a neighbour.
const REDIAL: Nanos = 500_000_000;

/// How long a host refuses a peer after an offence.
const BACK_OFF: Nanos = 5_000_000_000;

/// TCP's handshake, then that of TLS.
const HANDSHAKE_TRIPS: Nanos = 4;

/// The way from one host to another.
#[derive(Clone, Copy)]
pub struct Path {
    pub delay: Nanos,
    pub extra_delay: Nanos,
    pub flow_ns_per_byte: f64,
    pub blocked: bool,
}

/// One host's end of a link, with the flows that it sends on.
pub struct End {
    pub host: HostId,
    pub peer: HostId,
    /// As of the handshake. The peer may have taken other keys since.
    pub peer_id: NodeId,
    pub open: bool,
    pub control: Flow,
    pub bulk: Vec<Flow>,
    /// With when each was sent.
    pub queue: VecDeque<(Nanos, Message)>,
    pub queued_bytes: usize,
    /// What would have arrived here, were the path not blocked.
    pub held: Vec<Packet>,
}

pub enum Packet {
    /// With the length of its frame.
    Frame(Message, usize),
    Close,
}

impl Path {
    pub fn new(rtt_us: u32, model: &Model) -> Self {
        Self {
            delay: Nanos::from(rtt_us) * 500,
            extra_delay: 0,
            flow_ns_per_byte: ns_per_byte(model.flow_cap_mbit_s(rtt_us)),
            blocked: false,
        }
    }
}

pub fn far_end(link: LinkId) -> LinkId {
    LinkId(link.0 ^ 1)
}

impl<H: Hooks> World<H> {
    pub(super) fn end(&mut self, link: LinkId) -> &mut End {
        &mut self.ends[link.0 as usize]
    }

    pub(super) fn link_between(&self, host: HostId, peer: HostId) -> Option<LinkId> {
        let (far_host, link) = self.hosts[host.0].links.get(&self.hosts[peer.0].id)?;
        (*far_host == peer).then_some(*link)
    }

    /// From its next start, `host` keeps a link to `peer` whatever the view says, as with `p2p.peers`.
    pub fn configure_peer(&mut self, host: HostId, peer: HostId) {
        let id = self.hosts[peer.0].id;
        self.hosts[host.0].configured_peers.push(id);
    }

    pub(super) fn set_peers(&mut self, host: HostId, peers: &[Peer]) {
        let configured = self.hosts[host.0].configured_peers.clone();
        let wanted = || peers.iter().filter(|peer| peer.neighbour);
        let of_view = || wanted().flat_map(|peer| [&peer.id].into_iter().chain(&peer.former_ids));
        let neighbours = || of_view().chain(&configured).copied();
        if let Some(process) = &mut self.hosts[host.0].process {
            process.neighbours = neighbours().collect();
        }
        for peer in neighbours() {
            self.dial(host, peer, 0);
        }
    }

    fn wants_link(&self, host: HostId, peer: NodeId) -> bool {
        let host = &self.hosts[host.0];
        !host.links.contains_key(&peer)
            && host.process.as_ref().is_some_and(|process| process.neighbours.contains(&peer))
    }

    fn hosts_of(&self, id: NodeId) -> impl Iterator<Item = HostId> {
        (0..self.hosts.len()).filter(move |host| self.hosts[*host].id == id).map(HostId)
    }

    fn dial(&mut self, host: HostId, peer: NodeId, wait: Nanos) {
        if self.wants_link(host, peer)
            && let Some(process) = &mut self.hosts[host.0].process
            && process.dialling.insert(peer)
        {
            let path = self.hosts_of(peer).next().map(|to| self.paths[host.0][to.0]);
            let handshake = path.map_or(0, |path| HANDSHAKE_TRIPS * path.delay + path.extra_delay);
            let wait = self.rng.u64(wait / 2..=wait * 3 / 2);
            self.schedule(self.now + wait + handshake, host, Task::Connect(peer));
        }
    }

    fn accepts(&self, host: HostId, peer: HostId) -> bool {
        let id = &self.hosts[peer.0].id;
        !self.paths[peer.0][host.0].blocked
            && self.hosts[host.0].process.as_ref().is_some_and(|process| {
                process.banned_until.get(id).is_none_or(|until| *until <= self.now)
            })
    }

    /// The end of a handshake. Of two hosts with one identity, either may answer.
    pub(super) fn connect(&mut self, host: HostId, peer: NodeId) {
        if let Some(process) = &mut self.hosts[host.0].process {
            process.dialling.remove(&peer);
        }
        if !self.wants_link(host, peer) {
            return;
        }
        // As the node does, it goes on to dial whoever it finds at that address.
        let found = self.hosts.iter().find(|it| it.former_ids.contains(&peer)).map(|it| it.id);
        if let Some(found) = found.filter(|found| *found != self.hosts[host.0].id)
            && let Some(process) = &mut self.hosts[host.0].process
        {
            process.neighbours.insert(found);
            self.dial(host, found, 0);
        }
        let answers = |to: &HostId| self.accepts(*to, host) && self.accepts(host, *to);
        let reachable: Vec<HostId> = self.hosts_of(peer).filter(answers).collect();
        match self.rng.choice(reachable) {
            Some(to) => [(host, to), (to, host)].into_iter().for_each(|(a, b)| self.open_end(a, b)),
            None => self.dial(host, peer, REDIAL),
        }
    }

    fn open_end(&mut self, host: HostId, peer: HostId) {
        let (link, id) = (LinkId(self.ends.len() as u64), self.hosts[peer.0].id);
        self.ends.push(End {
            host,
            peer,
            peer_id: id,
            open: true,
            control: Flow::default(),
            bulk: vec![Flow::default(); self.genesis.params.broadcast.flows.into()],
            queue: VecDeque::new(),
            queued_bytes: 0,
            held: Vec::new(),
        });
        if let Some((_, older)) = self.hosts[host.0].links.insert(id, (peer, link)) {
            self.hang_up(older);
        }
        self.deliver(host, self.now, Event::LinkUp { link, peer: id });
    }

    pub(super) fn disconnect(&mut self, link: LinkId, offence: Offence) {
        if offence.earns_back_off() {
            self.ban(link);
        }
        self.hang_up(link);
    }

    pub(super) fn ban(&mut self, link: LinkId) {
        let &mut End { host, peer_id, .. } = self.end(link);
        if let Some(process) = &mut self.hosts[host.0].process {
            process.banned_until.insert(peer_id, self.now + BACK_OFF);
        }
    }

    /// Closes this end, and lets the other know.
    pub(super) fn hang_up(&mut self, link: LinkId) {
        if self.close(link) {
            self.send_close(link);
        }
    }

    /// Closes this end, and tells its replica that the link is down.
    pub(super) fn lose(&mut self, link: LinkId) {
        if self.close(link) {
            let host = self.end(link).host;
            self.deliver(host, self.now, Event::LinkDown(link));
        }
    }

    /// Returns whether this end was open.
    pub(super) fn close(&mut self, link: LinkId) -> bool {
        let end = self.end(link);
        if !std::mem::take(&mut end.open) {
            return false;
        }
        (end.queue, end.held) = (VecDeque::new(), Vec::new());
        let (host, peer, id) = (end.host, end.peer, end.peer_id);
        if self.hosts[host.0].links.get(&id) == Some(&(peer, link)) {
            self.hosts[host.0].links.remove(&id);
            self.dial(host, id, REDIAL);
        }
        true
    }
}
