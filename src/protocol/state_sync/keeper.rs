//! The snapshot keeper: it vouches for this node's snapshots, gathers the other validators' vouchers,
//! and offers both. So one link is enough for a newcomer, even to a node that does not vote.
//!
//! Invariants:
//! - It keeps vouchers only for the snapshots that this node holds, and has checked each.
//! - It sends nothing of its own accord while it holds none.
//! - A peer gets at most one round of offers in each [`OFFER_GAP`].

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::message::Offer;
use super::vouchers::{Judge, Vouched};
use super::{Manifest, SnapshotMessage};
use crate::chain::Hash;
use crate::protocol::budget::{Sender, cost};
use crate::protocol::context::Context;
use crate::protocol::outbox::Outbox;
use crate::protocol::peers::PeerState;
use crate::protocol::signing::SigningGuard;
use crate::protocol::{LinkId, Moment};

const OFFER_GAP: Duration = Duration::from_millis(250);

/// Once a quorum has vouched, the rest are asked for only at every so many ticks. They help a node
/// that trusts an older view.
const RELAXED_TICKS: u32 = 16;

#[derive(Debug, Default)]
pub struct SnapshotKeeper {
    held: BTreeMap<Hash, Vouched>,
    offered_at: BTreeMap<LinkId, Moment>,
    ticks: u32,
}

pub(super) fn judge(cx: &Context) -> Judge<'_> {
    let (chain, view) = (&cx.chain, cx.chain.membership().latest_view());
    Judge { chain: chain.chain_id(), genesis: chain.genesis_id(), verifier: chain.verifier(), view }
}

impl SnapshotKeeper {
    /// `manifests` are all that the driver holds now.
    pub fn on_snapshots(&mut self, manifests: Vec<Arc<Manifest>>) {
        let mut before = std::mem::take(&mut self.held);
        for manifest in manifests {
            let id = manifest.id();
            self.held.insert(id, before.remove(&id).unwrap_or_else(|| Vouched::new(manifest)));
        }
    }

    pub fn holds(&self, snapshot: &Hash) -> bool {
        self.held.contains_key(snapshot)
    }

    pub fn on_link_down(&mut self, link: LinkId) {
        self.offered_at.remove(&link);
    }

    /// Vouchers spread by pulls from peers at random, which takes some log N ticks.
    pub fn on_tick(&mut self, cx: &Context, signing: &SigningGuard, out: &mut Outbox) {
        let (me, view) = (cx.chain.id(), cx.chain.membership().latest_view());
        // Even a node without a vote signs, since a peer may trust a view in which it had one.
        for vouched in self.held.values_mut().filter(|it| !it.has(&me)) {
            vouched.add_own(me, signing.sign_voucher(&cx.chain, &vouched.manifest));
        }
        let Some(least) = self.held.values().map(|it| it.power_in(view)).min() else { return };
        self.ticks = self.ticks.wrapping_add(1);
        let total = view.total_power();
        if least.is_quorum_of(total)
            && (least == total || !self.ticks.is_multiple_of(RELAXED_TICKS))
        {
            return;
        }
        // Any number of guests could crowd out the validators, so each kind gets a pull of its own.
        for of_validators in [true, false] {
            let fits =
                |peer: &PeerState| peer.is_extended() && peer.is_validator() == of_validators;
            if let Some(link) = out.rng.choice(cx.peers.links_where(fits)) {
                out.send(link, SnapshotMessage::WantOffers);
            }
        }
    }

    pub fn on_want_offers(&mut self, cx: &Context, link: LinkId, out: &mut Outbox) {
        if self.offered_at.get(&link).is_none_or(|at| cx.now() - *at >= OFFER_GAP) {
            self.offered_at.insert(link, cx.now());
            for vouched in self.held.values() {
                out.send(link, SnapshotMessage::Offer(Arc::new(vouched.offer())));
            }
        }
    }

    pub fn on_offer(&mut self, cx: &Context, from: &mut Sender, offer: &Offer, out: &mut Outbox) {
        if let Some(vouched) = self.held.get_mut(&offer.manifest.id())
            && let Err(offence) =
                vouched.absorb(offer, judge(cx), || from.affords(cost::IDENTITY_CHECK))
        {
            out.disconnect(from.link, offence);
        }
    }
}
