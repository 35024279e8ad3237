//! Tells when a replica is *stranded*: its peers have dropped the blocks that it needs next, and only
//! a snapshot can bring it further.
//!
//! Invariants:
//! - It gives the replica up only for a snapshot ahead that over a third of the power of its own
//!   latest view vouches for. So faulty peers cannot take a node out of a chain that stands still.
//! - A peer that claims to have the blocks, and does not send them, only delays that.
//! - It never gives up a replica that has stopped signing, since the next one would sign again.
//! - It keeps offers only while the node is stuck.

use std::time::Duration;

use super::keeper::judge;
use super::message::Offer;
use super::offers::Offers;
use super::{SnapshotMessage, has_expired, lowest_snapshot};
use crate::chain::Height;
use crate::protocol::budget::{Sender, cost};
use crate::protocol::context::Context;
use crate::protocol::outbox::Outbox;
use crate::protocol::peers::PeerState;
use crate::protocol::signing::SigningGuard;
use crate::protocol::{Action, Limits, LinkId, Moment};

/// How long a node waits for a link to some peer that still has its next block.
const PATIENCE: Duration = Duration::from_secs(3);

/// How long it waits for that block while a peer claims to have it.
const PATIENCE_WITH_CLAIMS: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub struct Stranding {
    trust_period_s: u64,
    /// The height that it needs and a peer has dropped, and since when.
    stuck: Option<(Height, Moment)>,
    offers: Offers,
}

impl Stranding {
    pub fn new(limits: &Limits) -> Self {
        Self { trust_period_s: limits.trust_period_s, stuck: None, offers: Offers::default() }
    }

    pub fn on_link_down(&mut self, link: LinkId) {
        self.offers.on_link_down(link);
    }

    pub fn on_offer(&mut self, cx: &Context, from: &mut Sender, offer: &Offer, out: &mut Outbox) {
        let link = from.link;
        let affords = || from.affords(cost::IDENTITY_CHECK);
        if self.stuck.is_some()
            && let Err(offence) = self.offers.on_offer(link, offer, cx.now(), judge(cx), affords)
        {
            out.disconnect(link, offence);
        }
    }

    pub fn on_tick(&mut self, cx: &Context, signing: &SigningGuard, out: &mut Outbox) {
        let (chain, needed) = (&cx.chain, cx.chain.head().height);
        let has_dropped = |peer: &PeerState| peer.status().is_some_and(|it| it.earliest > needed);
        let time_ms = chain.last().map_or(chain.genesis_time_ms(), |last| last.time_ms);
        if !cx.peers.iter().any(|(_, peer)| has_dropped(peer))
            || signing.is_stopped()
            || chain.timeline().executed() < chain.committed()
            || has_expired(time_ms, chain.unix_ms(), self.trust_period_s)
        {
            (self.stuck, self.offers) = (None, Offers::default());
            return;
        }
        self.offers.expire(cx.now());
        let Some((_, since)) = self.stuck.filter(|(height, _)| *height == needed) else {
            self.stuck = Some((needed, cx.now()));
            return;
        };
        let claimed = cx.peers.iter().any(|(_, peer)| peer.offers(needed));
        if cx.now() - since >= if claimed { PATIENCE_WITH_CLAIMS } else { PATIENCE }
            && self.has_a_snapshot(cx)
        {
            self.stuck = None;
            return out.act(Action::Stranded);
        }
        for link in cx.peers.links_where(|peer| peer.is_extended() && has_dropped(peer)) {
            out.send(link, SnapshotMessage::WantOffers);
        }
    }

    fn has_a_snapshot(&self, cx: &Context) -> bool {
        let lowest = lowest_snapshot(cx.chain.committed(), &cx.params().consensus);
        let view = cx.chain.membership().latest_view();
        self.offers.iter().any(|(_, it)| it.manifest.height >= lowest && it.is_believed(view))
    }
}
