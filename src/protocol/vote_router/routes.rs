//! Which neighbour brings each validator's votes, and which neighbours want them passed on.

use std::collections::BTreeMap;

use crate::chain::{Bitmap, ValidatorIndex};
use crate::protocol::LinkId;
use crate::topology::Plan;

/// What a further relay adds to a vote's delay, as a round trip.
const RELAY_US: u32 = 10_000;

/// A neighbour that could bring votes.
#[derive(Clone, Copy, Debug)]
pub struct Relay {
    pub link: LinkId,
    pub index: ValidatorIndex,
    pub rtt_us: u32,
}

#[derive(Debug, Default)]
pub struct Routes {
    /// By signer. `None` where the signer is a neighbour itself, or there is no way.
    suppliers: Vec<Option<LinkId>>,
    /// Suppliers that replace the best one, which has failed to bring a signer's valid votes.
    pub detours: BTreeMap<ValidatorIndex, LinkId>,
    /// The signers that this node has subscribed to at each neighbour.
    asked: BTreeMap<LinkId, Bitmap>,
    /// By signer.
    subscribers: Vec<Vec<LinkId>>,
}

impl Routes {
    pub fn supplier(&self, signer: ValidatorIndex) -> Option<LinkId> {
        *self.suppliers.get(signer.get())?
    }

    pub fn subscribers(&self, signer: ValidatorIndex) -> &[LinkId] {
        self.subscribers.get(signer.get()).map_or(&[], Vec::as_slice)
    }

    pub fn subscribe(&mut self, link: LinkId, signers: &Bitmap) {
        for links in &mut self.subscribers {
            links.retain(|other| *other != link);
        }
        for signer in signers.iter() {
            if self.subscribers.len() <= signer.get() {
                self.subscribers.resize(signer.get() + 1, Vec::new());
            }
            self.subscribers[signer.get()].push(link);
        }
    }

    pub fn forget(&mut self, link: LinkId) {
        self.subscribe(link, &Bitmap::default());
        self.asked.remove(&link);
        self.detours.retain(|_, other| *other != link);
    }

    /// Chooses every supplier anew, and returns the subscriptions that changed.
    pub fn choose(
        &mut self,
        plan: &Plan,
        me: ValidatorIndex,
        relays: &[Relay],
    ) -> Vec<(LinkId, Bitmap)> {
        let mut by_index = vec![None; plan.validators().slot_count()];
        for relay in relays {
            if let Some(slot) = by_index.get_mut(relay.index.get()) {
                *slot = Some(*relay);
            }
        }
        self.detours.retain(|_, link| relays.iter().any(|relay| relay.link == *link));
        self.suppliers = vec![None; by_index.len()];
        let mut wanted: BTreeMap<LinkId, Bitmap> =
            self.asked.keys().map(|link| (*link, Bitmap::default())).collect();
        for (signer, _) in plan.validators().iter().filter(|(signer, _)| *signer != me) {
            let best = || {
                by_index[signer.get()]
                    .is_none()
                    .then(|| best_supplier(plan, me, signer, relays, &by_index))?
            };
            if let Some(link) = self.detours.get(&signer).copied().or_else(best) {
                self.suppliers[signer.get()] = Some(link);
                wanted.entry(link).or_default().insert(signer);
            }
        }
        let changed = wanted.iter().filter(|(link, signers)| self.asked.get(link) != Some(signers));
        let changed = changed.map(|(link, signers)| (*link, signers.clone())).collect();
        self.asked = wanted;
        changed
    }
}

/// Only a neighbour of the signer, or a node nearer to it than this one, qualifies. So routes never
/// form a circle, whichever links are down.
fn best_supplier(
    plan: &Plan,
    me: ValidatorIndex,
    signer: ValidatorIndex,
    relays: &[Relay],
    by_index: &[Option<Relay>],
) -> Option<LinkId> {
    let adjacent = plan
        .neighbours(signer)
        .filter_map(|(index, rtt_us)| Some((by_index[index.get()]?, rtt_us)));
    let nearer = relays
        .iter()
        .map(|relay| (*relay, plan.distance_us(signer, relay.index)))
        .filter(|(_, distance_us)| *distance_us < plan.distance_us(signer, me))
        .map(|(relay, distance_us)| (relay, distance_us.saturating_add(RELAY_US)));
    let best = adjacent
        .chain(nearer)
        .min_by_key(|(relay, first_leg_us)| first_leg_us.saturating_add(relay.rtt_us));
    best.map(|(relay, _)| relay.link)
}
