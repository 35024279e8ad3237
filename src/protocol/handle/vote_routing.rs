//! The ways that unchecked votes travel: along subscribed routes, or flooded over the mesh.

use std::sync::Arc;
use std::time::Duration;

use super::cost;
use crate::chain::{Bitmap, Subject, ValidatorIndex, Vote};
use crate::protocol::state::routes::Relay;
use crate::protocol::state::timers::Wake;
use crate::protocol::verify::Signed;
use crate::protocol::{Control, LinkId, Replica, Votes};

/// How long a relayed vote waits for others to share its packet.
const BUNDLING: Duration = Duration::from_millis(3);

/// How long votes under a signer's name stay out of sums after a bad one.
const SUSPICION: Duration = Duration::from_secs(10);

/// A detour is drawn from this many of the best neighbours, as the very best may be the liar.
const DETOUR_CHOICES: usize = 3;

fn lone(vote: &Vote) -> Control {
    Control::Votes(Arc::new(Votes {
        subject: vote.subject,
        signatures: vec![(vote.signer, vote.signature)],
    }))
}

impl Replica {
    pub(super) fn broadcast_vote(&mut self, vote: &Vote) {
        let links = if self.params.broadcast.route_votes {
            self.peers.validators()
        } else {
            self.mesh_links(vote.subject.instance.height)
        };
        self.send_to_all(links, &lone(vote));
    }

    /// Gives a new link this node's votes at the heights that are still open.
    pub(super) fn repeat_votes(&mut self, link: LinkId) {
        let open =
            self.signing.votes.iter().filter(|(s, _)| {
                s.instance.height > self.committed() && self.signing.is_durable(s)
            });
        let votes = open.filter_map(|(subject, signature)| {
            Some(Vote {
                subject: *subject,
                signer: self.schedule.at(subject.instance.height).me?,
                signature: *signature,
            })
        });
        for vote in votes.collect::<Vec<_>>() {
            self.send(link, lone(&vote));
        }
    }

    pub(super) fn pass_votes_on(&mut self, from: LinkId, subject: Subject, votes: &[Signed]) {
        if votes.is_empty() {
            return;
        }
        let routed = self.params.broadcast.route_votes;
        let mesh = if routed { Vec::new() } else { self.mesh_links(subject.instance.height) };
        let was_empty = self.routes.outbox.is_empty();
        let mut outbox = std::mem::take(&mut self.routes.outbox);
        for vote in votes {
            let links = if routed { self.routes.subscribers(vote.0) } else { &mesh };
            // A stranger's subscription is kept, as it may be a newcomer that this node has yet to learn of.
            let wants = |link: &&LinkId| **link != from && self.peers.index(**link).is_some();
            for link in links.iter().filter(wants) {
                outbox.entry((*link, subject)).or_default().push(*vote);
            }
        }
        if was_empty && !outbox.is_empty() {
            self.arm(Wake::FlushVotes, BUNDLING);
        }
        self.routes.outbox = outbox;
    }

    pub(super) fn flush_votes(&mut self) {
        for ((link, subject), signatures) in std::mem::take(&mut self.routes.outbox) {
            self.send(link, Control::Votes(Arc::new(Votes { subject, signatures })));
        }
    }

    pub(super) fn on_subscribe(&mut self, link: LinkId, signers: &Bitmap) {
        if self.affords(link, cost::LOOKUP) {
            self.routes.subscribe(link, signers);
        }
    }

    fn relays(&self) -> Vec<Relay> {
        let seat = self.seat();
        let neighbours = seat.me.into_iter().flat_map(|me| seat.plan.neighbours(me));
        let relay = |(index, rtt_us)| {
            Some(Relay { link: self.peers.link_to(&seat.plan, index)?, index, rtt_us })
        };
        neighbours.filter_map(relay).filter(|relay| self.keeps_up(relay.link)).collect()
    }

    pub(super) fn reroute(&mut self) {
        let seat = self.seat().clone();
        if let Some(me) = seat.me.filter(|_| self.params.broadcast.route_votes) {
            let mut relays = self.relays();
            relays.retain(|relay| seat.plan.view().is_active(relay.index));
            for (link, signers) in self.routes.choose(&seat.plan, me, &relays) {
                self.send(link, Control::Subscribe(signers));
            }
        }
    }

    /// Looks for other ways to the validators that neighbours hear and this node does not.
    pub(super) fn find_detours(&mut self) {
        let now = self.now.moment;
        self.routes.suspects.retain(|_, until| now < *until);
        let relays = self.relays();
        for signer in self.attendance.silent().iter() {
            self.detour(signer, &relays);
        }
    }

    /// Some node on the route of `signer`, or `signer` itself, has sent a bad signature.
    pub(super) fn suspect(&mut self, signer: ValidatorIndex) {
        self.routes.suspects.insert(signer, self.now.moment + SUSPICION);
        if self.routes.supplier(signer).is_some() {
            self.detour(signer, &self.relays());
            self.arm(Wake::Reroute, Duration::ZERO);
        }
    }

    fn detour(&mut self, signer: ValidatorIndex, relays: &[Relay]) {
        let hears = |relay: &&Relay| {
            let status = self.peers.get(relay.link).and_then(|peer| peer.status.as_ref());
            relay.index != signer && status.is_some_and(|status| !status.silent.contains(signer))
        };
        let mut choices: Vec<&Relay> = relays.iter().filter(hears).collect();
        choices.retain(|relay| self.routes.supplier(signer) != Some(relay.link));
        choices.sort_by_key(|relay| {
            self.seat().plan.distance_us(signer, relay.index).saturating_add(relay.rtt_us)
        });
        choices.truncate(DETOUR_CHOICES);
        match self.rng.choice(choices) {
            Some(relay) => self.routes.detours.insert(signer, relay.link),
            None => self.routes.detours.remove(&signer),
        };
    }
}
