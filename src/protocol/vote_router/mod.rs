//! The vote router: it sends this node's votes, and relays other validators' unchecked.
//!
//! With `route_votes`, a validator sends its votes to all its neighbours, and any other node
//! subscribes to them at one neighbour. So each vote reaches each node once, by a near-shortest
//! path. Otherwise votes flood the mesh. Either way is only a short cut that a faulty relay can
//! spoil: the vote keeper's gossip delivers the votes regardless.
//!
//! Invariants:
//! - Each signer has at most one supplier. Subscriptions and detours end with their links.
//! - Votes go only to validators, and never back to the peer that sent them.

mod routes;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use self::routes::{Relay, Routes};
use super::budget::{Sender, cost};
use super::context::Context;
use super::outbox::{Outbox, Wake};
use super::verify::Signed;
use super::{Control, LinkId, Votes};
use crate::chain::{Bitmap, Height, Subject, ValidatorIndex, Vote};

/// How long a relayed vote waits for others to share its packet.
const BUNDLING: Duration = Duration::from_millis(3);

/// Links tend to come up together, so new routes are chosen this long after one has.
const LINK_UP_DELAY: Duration = Duration::from_millis(10);

/// A detour is drawn from this many of the best neighbours, as the very best may be the liar.
const DETOUR_CHOICES: usize = 3;

#[derive(Debug, Default)]
pub struct VoteRouter {
    routes: Routes,
    /// Relayed votes that wait for [`Wake::FlushVotes`].
    bundles: BTreeMap<(LinkId, Subject), Vec<Signed>>,
}

fn message_of(vote: &Vote) -> Control {
    let signatures = vec![(vote.signer, vote.signature)];
    Control::Votes(Arc::new(Votes { subject: vote.subject, signatures }))
}

/// The neighbours that are fit to bring votes.
fn relays(cx: &Context) -> Vec<Relay> {
    let epoch = cx.chain.epoch();
    let neighbours = epoch.me.into_iter().flat_map(|me| epoch.plan.neighbours(me));
    let relay = |(index, rtt_us)| {
        Some(Relay { link: cx.peers.link_to(&epoch.plan, index)?, index, rtt_us })
    };
    neighbours.filter_map(relay).filter(|relay| cx.keeps_up(relay.link)).collect()
}

impl VoteRouter {
    /// Tells, for each signer, whether its votes at `height` are expected over `link`.
    pub fn relayed_by(
        &self,
        cx: &Context,
        link: LinkId,
        height: Height,
    ) -> impl Fn(ValidatorIndex) -> bool {
        let epoch = cx.chain.epoch_at(height);
        let floods = !cx.params().broadcast.route_votes
            && epoch
                .me
                .zip(cx.peers.index(link))
                .is_some_and(|(me, sender)| epoch.plan.mesh(me).contains(&sender));
        move |signer| floods || self.routes.supplier(signer) == Some(link)
    }

    pub fn send_own_vote(&self, cx: &Context, vote: &Vote, out: &mut Outbox) {
        // A validator whose mesh peers were all down would go unheard, and stay suspended.
        let links = if cx.params().broadcast.route_votes || cx.params().membership.suspend {
            cx.peers.validators()
        } else {
            cx.mesh_links(vote.subject.instance.height)
        };
        out.send_to_all(links, &message_of(vote));
    }

    /// Gives a new link this node's votes at the heights that are still open.
    pub fn on_validator_linked(
        &self,
        cx: &Context,
        link: LinkId,
        own_votes: impl Iterator<Item = Vote>,
        out: &mut Outbox,
    ) {
        own_votes.for_each(|vote| out.send(link, message_of(&vote)));
        out.wake_after(Wake::Reroute, cx.now(), LINK_UP_DELAY);
    }

    pub fn on_link_down(&mut self, cx: &Context, link: LinkId, out: &mut Outbox) {
        self.routes.forget(link);
        out.timers.arm(Wake::Reroute, cx.now());
    }

    pub fn on_new_view(&mut self, cx: &Context, out: &mut Outbox) {
        self.routes.detours.clear();
        out.timers.arm(Wake::Reroute, cx.now());
    }

    pub fn relay(
        &mut self,
        cx: &Context,
        from: LinkId,
        subject: Subject,
        votes: &[Signed],
        out: &mut Outbox,
    ) {
        let routed = cx.params().broadcast.route_votes;
        let mesh = if routed { Vec::new() } else { cx.mesh_links(subject.instance.height) };
        let was_empty = self.bundles.is_empty();
        for vote in votes {
            let links = if routed { self.routes.subscribers(vote.0) } else { &mesh };
            // A guest's subscription is kept, as it may be a new validator that this node has yet
            // to learn of, but it gets no votes until then.
            for link in links.iter().filter(|it| **it != from && cx.peers.index(**it).is_some()) {
                self.bundles.entry((*link, subject)).or_default().push(*vote);
            }
        }
        if was_empty && !self.bundles.is_empty() {
            out.wake_after(Wake::FlushVotes, cx.now(), BUNDLING);
        }
    }

    pub fn flush(&mut self, out: &mut Outbox) {
        for ((link, subject), signatures) in std::mem::take(&mut self.bundles) {
            out.send(link, Control::Votes(Arc::new(Votes { subject, signatures })));
        }
    }

    pub fn on_subscribe(&mut self, from: &mut Sender, signers: &Bitmap) {
        if from.affords(cost::LOOKUP) {
            self.routes.subscribe(from.link, signers);
        }
    }

    /// Chooses every signer's supplier anew, and tells the neighbours of any change.
    pub fn reroute(&mut self, cx: &Context, out: &mut Outbox) {
        let epoch = cx.chain.epoch();
        if let Some(me) = epoch.me.filter(|_| cx.params().broadcast.route_votes) {
            let mut relays = relays(cx);
            relays.retain(|relay| epoch.plan.view().is_active(relay.index));
            for (link, signers) in self.routes.choose(&epoch.plan, me, &relays) {
                out.send(link, Control::Subscribe(signers));
            }
        }
    }

    /// Looks for other ways to the `silent` validators, whom neighbours may still hear.
    pub fn on_tick(&mut self, cx: &Context, silent: &Bitmap, out: &mut Outbox) {
        let relays = relays(cx);
        for signer in silent.iter() {
            self.detour(cx, signer, &relays, out);
        }
        self.reroute(cx, out);
    }

    /// Some node on the route of `signer`, or `signer` itself, has sent a bad signature.
    pub fn on_forgery(&mut self, cx: &Context, signer: ValidatorIndex, out: &mut Outbox) {
        if self.routes.supplier(signer).is_some() {
            self.detour(cx, signer, &relays(cx), out);
            out.timers.arm(Wake::Reroute, cx.now());
        }
    }

    fn detour(&mut self, cx: &Context, signer: ValidatorIndex, relays: &[Relay], out: &mut Outbox) {
        let hears = |relay: &&Relay| {
            let status = cx.peers.get(relay.link).and_then(|peer| peer.status());
            relay.index != signer && status.is_some_and(|status| !status.silent.contains(signer))
        };
        let mut choices: Vec<&Relay> = relays.iter().filter(hears).collect();
        choices.retain(|relay| self.routes.supplier(signer) != Some(relay.link));
        choices.sort_by_key(|relay| {
            cx.chain.epoch().plan.distance_us(signer, relay.index).saturating_add(relay.rtt_us)
        });
        choices.truncate(DETOUR_CHOICES);
        match out.rng.choice(choices) {
            Some(relay) => self.routes.detours.insert(signer, relay.link),
            None => self.routes.detours.remove(&signer),
        };
    }

    pub fn assert_invariants(&self, cx: &Context) {
        let signers = cx.chain.epoch().plan.validators().iter().map(|(signer, _)| signer);
        let mut links = signers.flat_map(|signer| self.routes.subscribers(signer));
        assert!(links.all(|link| cx.peers.get(*link).is_some()));
        assert!(self.routes.detours.values().all(|link| cx.peers.get(*link).is_some()));
    }
}
