//! Block sync: telling whether this node is behind, and fetching the certificates that it lacks.
//!
//! A certificate proves its block without the block's ancestors, so every height up to the horizon
//! is fetched at once, from different peers. The disseminator then pulls the bodies.
//!
//! Invariants:
//! - No peer can hold a height back: if the first that is asked is slow, another is asked too.
//! - A height has at most one certificate being checked.
//! - While a validator is linked, no guest can make this node think that it is behind.
//! - A peer that claims a height and does not show its certificate is not believed for a while,
//!   even if it reconnects.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::budget::{Accounts, Sender, cost};
use super::context::{Chain, Context};
use super::outbox::{Outbox, Wake};
use super::peers::PeerState;
use super::verify::{Job, Task};
use super::{Control, LinkId, Moment, Offence, Status};
use crate::chain::{Certificate, Header, Height, NodeId, ValidatorIndex, VoteKind};

/// A peer that claims a height has this long, beside the delivery timeout, to show a certificate.
const REPLY_TIME: Duration = Duration::from_secs(1);

/// How long a peer that failed to is not believed.
const DISTRUST: Duration = Duration::from_secs(30);

/// What one peer has claimed.
#[derive(Clone, Copy, Debug, Default)]
struct Claims {
    /// Its height at the last two ticks, older first. A node that is level with it has reached the
    /// older one by now.
    past_heights: [Height; 2],
    distrusted_until: Moment,
}

#[derive(Debug, Default)]
pub struct BlockSync {
    claims: Accounts<Claims>,
    /// When each open request was sent.
    requests: BTreeMap<(Height, LinkId), Moment>,
    verifying: BTreeSet<Height>,
}

fn power_of(cx: &Context, index: Option<ValidatorIndex>) -> u64 {
    index.map_or(0, |index| cx.chain.epoch().plan.validators().power(index).0)
}

/// A third of the power of this node and those that it has links to.
fn third_nearby(cx: &Context) -> u64 {
    let nearby = cx.peers.iter().map(|(_, peer)| peer.index()).chain([cx.chain.epoch().me]);
    nearby.map(|index| power_of(cx, index)).sum::<u64>() / 3
}

impl BlockSync {
    pub fn on_link_up(&mut self, link: LinkId, id: &NodeId) {
        self.claims.on_link_up(link, id, Claims::default());
        self.edit(link, |claims| claims.past_heights = Default::default());
    }

    pub fn on_link_down(&mut self, link: LinkId, peer: &PeerState) {
        self.claims.on_link_down(link, peer);
        self.requests.retain(|(_, asked), _| *asked != link);
    }

    pub fn on_new_view(&mut self, chain: &Chain) {
        self.claims.on_new_view(chain);
    }

    /// Called before the peer table takes in `status`.
    pub fn on_status(&mut self, cx: &Context, link: LinkId, status: &Status, out: &mut Outbox) {
        let first = cx.peers.get(link).is_some_and(|peer| peer.status().is_none());
        // Peers commit at slightly different times, so a small lead counts only once it has lasted
        // for two ticks. A node that is catching up need not wait for that.
        let at_once = is_far_ahead(cx, status.committed) || (first && self.is_catching_up(cx));
        if at_once {
            self.edit(link, |claims| claims.past_heights = [status.committed; 2]);
        }
        if at_once || !cx.chain.is_member() {
            out.timers.arm(Wake::Repair, cx.now());
        }
    }

    pub fn on_tick(&mut self, cx: &Context) {
        for (link, peer) in cx.peers.iter() {
            self.edit(link, |it| it.past_heights = [it.past_heights[1], peer.committed()]);
        }
    }

    /// More heights can now be checked, and so asked for.
    pub fn on_horizon_advanced(&self, cx: &Context, out: &mut Outbox) {
        if !cx.chain.is_member() || cx.peers.iter().any(|(link, it)| self.is_ahead(cx, link, it)) {
            out.timers.arm(Wake::Repair, cx.now());
        }
    }

    fn claims(&self, link: LinkId) -> Claims {
        self.claims.get(link).copied().unwrap_or_default()
    }

    fn edit(&mut self, link: LinkId, change: impl FnOnce(&mut Claims)) {
        self.claims.get_mut(link).map(change);
    }

    fn believes(&self, cx: &Context, link: LinkId) -> bool {
        self.claims(link).distrusted_until <= cx.now()
    }

    /// Whether `peer` is further ahead than the usual spread of commits explains.
    fn is_ahead(&self, cx: &Context, link: LinkId, peer: &PeerState) -> bool {
        self.claims(link).past_heights[0] > cx.chain.committed()
            || is_far_ahead(cx, peer.committed())
    }

    pub fn is_behind(&self, cx: &Context) -> bool {
        let any_validator = cx.peers.iter().any(|(_, peer)| peer.is_validator());
        #[cfg(test)]
        let any_validator =
            any_validator && !crate::planted::is(crate::planted::Bug::BelievedGuests);
        let credible = |(link, peer): &(LinkId, &PeerState)| {
            (peer.is_validator() || !any_validator)
                && self.believes(cx, *link)
                && self.is_ahead(cx, *link, peer)
        };
        let mut ahead = cx.peers.iter().filter(credible).map(|(_, peer)| peer);
        if is_stale(cx) {
            return ahead.next().is_some();
        }
        // While the chain here looks fresh, a claim must come with an offer of proof.
        let mut offering = ahead.filter(|peer| peer.offers(cx.chain.head().height));
        if !cx.chain.is_member() {
            return offering.next().is_some();
        }
        // A validator that thinks itself behind reports nobody as absent, so it wants more than one's word.
        offering.map(|peer| power_of(cx, peer.index())).sum::<u64>() > third_nearby(cx)
    }

    /// Whether its own last block shows that this node is behind, and not just a peer's word.
    pub fn is_far_behind(&self, cx: &Context) -> bool {
        let stale = is_stale(cx);
        #[cfg(test)]
        let stale = stale || crate::planted::is(crate::planted::Bug::BelievedGuests);
        stale && self.is_behind(cx)
    }

    /// True unless the node has good reason to think that it is level with its peers.
    pub fn is_catching_up(&self, cx: &Context) -> bool {
        let (epoch, validators) = (cx.chain.epoch(), cx.chain.epoch().plan.validators());
        let decides_alone = epoch.me.is_some_and(|me| validators.is_quorum(validators.power(me)));
        let informed = cx.peers.iter().any(|(link, peer)| {
            peer.status().is_some() && peer.is_responsive(cx.now()) && self.believes(cx, link)
        });
        // It takes over a third of the linked power to show it behind, so their statuses must be in.
        let unheard =
            cx.peers.iter().filter(|(_, it)| it.status().is_none() && it.is_responsive(cx.now()));
        let unheard: u64 = unheard.map(|(_, peer)| power_of(cx, peer.index())).sum();
        let informed = informed && unheard <= third_nearby(cx);
        let awaits_execution =
            cx.chain.horizon() <= cx.chain.committed() && cx.params().consensus.execution_lag > 1;
        self.is_behind(cx) || awaits_execution || !(informed || decides_alone)
    }

    /// Asks for the certificate of each height that a peer claims and this node can check.
    pub fn request_commits(&mut self, cx: &Context, out: &mut Outbox) {
        self.expire_requests(cx);
        let (committed, member) = (cx.chain.committed(), cx.chain.is_member());
        let ahead =
            cx.peers.iter().filter(|(link, peer)| !member || self.is_ahead(cx, *link, peer));
        let claimed = ahead.map(|(_, peer)| peer.committed()).max().unwrap_or(committed);
        for height in (committed.next().0..=claimed.min(cx.chain.horizon()).0).map(Height) {
            if self.lacks(cx, height) {
                self.request_commit(cx, height, out);
            }
        }
        if !self.requests.is_empty() {
            out.wake_after(Wake::Repair, cx.now(), Wake::REPAIR_PERIOD);
        }
    }

    fn lacks(&self, cx: &Context, height: Height) -> bool {
        cx.blocks.decided(height).is_none() && !self.verifying.contains(&height)
    }

    fn expire_requests(&mut self, cx: &Context) {
        let (now, limit) = (cx.now(), cx.chain.delivery_timeout() + REPLY_TIME);
        let expired = self.requests.extract_if(.., |_, sent_at| now - *sent_at >= limit);
        for ((height, link), _) in expired.collect::<Vec<_>>() {
            if cx.peers.get(link).is_some_and(|peer| peer.offers(height)) {
                self.edit(link, |claims| claims.distrusted_until = now + DISTRUST);
            }
        }
    }

    /// Asks one more peer for `height`, unless a peer as good as any other was asked a moment ago.
    fn request_commit(&mut self, cx: &Context, height: Height, out: &mut Outbox) {
        // Validators go before guests, who can shed distrust by coming back under new names.
        let rank = |link: &LinkId| (!self.believes(cx, *link), cx.peers.index(*link).is_none());
        let open = self.requests.range((height, LinkId(0))..=(height, LinkId(u64::MAX)));
        let recent = open.filter(|(_, sent_at)| cx.now() - **sent_at < cx.chain.delivery_timeout());
        let best_asked = recent.map(|((_, link), _)| rank(link)).min();
        let mut links =
            cx.peers.links_where(|peer| peer.offers(height) && peer.is_responsive(cx.now()));
        links.retain(|link| {
            !self.requests.contains_key(&(height, *link))
                && best_asked.is_none_or(|best| rank(link) < best)
        });
        out.rng.shuffle(&mut links);
        if let Some(link) = links.into_iter().min_by_key(rank) {
            self.requests.insert((height, link), cx.now());
            out.send(link, Control::WantCommit(height));
        }
    }

    /// The oldest block that any peer with the head's height still keeps.
    pub fn earliest_offered(&self, cx: &Context) -> Option<Height> {
        let statuses = cx.peers.iter().filter_map(|(_, peer)| peer.status());
        statuses.filter(|it| it.committed >= cx.chain.head().height).map(|it| it.earliest).min()
    }

    /// A peer has sent a header with its certificate, asked or not.
    pub fn on_commit(
        &mut self,
        cx: &Context,
        from: &mut Sender,
        header: &Arc<Header>,
        certificate: &Arc<Certificate>,
        out: &mut Outbox,
    ) {
        let (link, height, subject) = (from.link, header.height, certificate.subject);
        let asked = self.requests.remove(&(height, link)).is_some();
        if (subject.instance, subject.kind, subject.block)
            != (header.instance(), VoteKind::Precommit, Some(header.id()))
        {
            return out.disconnect(link, Offence::BadSignature);
        }
        let of_use = (cx.chain.head().height..=cx.chain.horizon()).contains(&height)
            && self.lacks(cx, height);
        let validator = cx.peers.index(link).is_some();
        if of_use && (asked || validator && from.affords(cost::PAIRING_CHECK)) {
            self.verifying.insert(height);
            let (certificate, header) = (Arc::clone(certificate), Some(Arc::clone(header)));
            out.act(Job::action(&cx.chain, Some(link), Task::Certificate { certificate, header }));
        }
        if asked {
            self.edit(link, |claims| claims.distrusted_until = cx.now());
        }
    }

    /// The certificate for `height` has been checked. If it was invalid, the height is asked for again.
    pub fn on_verified(&mut self, cx: &Context, height: Height, out: &mut Outbox) {
        self.verifying.remove(&height);
        out.timers.arm(Wake::Repair, cx.now());
    }

    pub fn assert_invariants(&self, cx: &Context) {
        assert!(self.requests.keys().all(|(_, link)| cx.peers.get(*link).is_some()));
        let mut heights = self.requests.keys().map(|(height, _)| height).chain(&self.verifying);
        assert!(heights.all(|height| *height <= cx.chain.horizon()));
    }
}

fn is_far_ahead(cx: &Context, claimed: Height) -> bool {
    claimed > cx.chain.committed().plus(cx.params().consensus.window.into())
}

/// Whether even an idle chain would have moved past the last committed block by now.
fn is_stale(cx: &Context) -> bool {
    let params = &cx.params().consensus;
    let lifetime_ms = u64::from(params.heartbeat_ms) + u64::from(params.max_clock_drift_ms);
    cx.chain.last().is_none_or(|last| cx.chain.unix_ms().saturating_sub(last.time_ms) > lifetime_ms)
}
