//! The snapshots that peers offer, each with the vouchers that any of them has shown.
//!
//! Invariants:
//! - A peer has at most [`MAX_OFFERS`], and they lapse unless it repeats them.
//! - A snapshot is known only while a peer offers it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::message::Offer;
use super::vouchers::{Judge, Vouched};
use crate::chain::Hash;
use crate::protocol::{LinkId, Moment, Offence};

const MAX_OFFERS: usize = 8;

const LIFETIME: Duration = Duration::from_secs(5);

#[derive(Debug, Default)]
pub struct Offers {
    snapshots: BTreeMap<Hash, Vouched>,
    /// When each was last made.
    offered: BTreeMap<(LinkId, Hash), Moment>,
}

impl Offers {
    pub fn on_offer(
        &mut self,
        link: LinkId,
        offer: &Offer,
        now: Moment,
        judge: Judge,
        affords: impl FnMut() -> bool,
    ) -> Result<(), Offence> {
        let id = offer.manifest.id();
        let others = self.offered.keys().filter(|(from, other)| *from == link && *other != id);
        if !offer.manifest.is_well_formed() || others.count() >= MAX_OFFERS {
            return Ok(());
        }
        self.offered.insert((link, id), now);
        let fresh = || Vouched::new(Arc::clone(&offer.manifest));
        self.snapshots.entry(id).or_insert_with(fresh).absorb(offer, judge, affords)
    }

    pub fn on_link_down(&mut self, link: LinkId) {
        self.retain(|from, _| from != link);
    }

    pub fn expire(&mut self, now: Moment) {
        self.retain(|_, at| now - at < LIFETIME);
    }

    fn retain(&mut self, keep: impl Fn(LinkId, Moment) -> bool) {
        self.offered.retain(|(link, _), at| keep(*link, *at));
        self.snapshots.retain(|id, _| self.offered.keys().any(|(_, offered)| offered == id));
    }

    pub fn iter(&self) -> impl Iterator<Item = (Hash, &Vouched)> {
        self.snapshots.iter().map(|(id, vouched)| (*id, vouched))
    }

    pub fn holders(&self, snapshot: Hash) -> impl Iterator<Item = LinkId> {
        self.offered.keys().filter(move |(_, id)| *id == snapshot).map(|(link, _)| *link)
    }
}
