//! A manifest, with the vouchers for it that have been checked.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::Manifest;
use super::message::Offer;
use crate::chain::{BlockId, ChainId, IdentitySignature, NodeId, Power, Verifier};
use crate::protocol::Offence;
use crate::topology::View;

/// What vouchers are checked with.
#[derive(Clone, Copy)]
pub struct Judge<'a> {
    pub chain: &'a ChainId,
    pub genesis: BlockId,
    pub verifier: &'a dyn Verifier,
    /// Only its members' vouchers count.
    pub view: &'a View,
}

#[derive(Debug)]
pub struct Vouched {
    pub manifest: Arc<Manifest>,
    vouchers: BTreeMap<NodeId, IdentitySignature>,
    /// This node, once it has vouched.
    own: Option<NodeId>,
}

impl Vouched {
    pub fn new(manifest: Arc<Manifest>) -> Self {
        Self { manifest, vouchers: BTreeMap::new(), own: None }
    }

    pub fn has(&self, id: &NodeId) -> bool {
        self.vouchers.contains_key(id)
    }

    pub fn add_own(&mut self, id: NodeId, voucher: IdentitySignature) {
        self.vouchers.insert(id, voucher);
        self.own = Some(id);
    }

    /// Takes in the vouchers that are new, for as long as `affords` allows another check. Those of
    /// other nodes that have left the view go, so its size bounds their number.
    pub fn absorb(
        &mut self,
        offer: &Offer,
        judge: Judge,
        mut affords: impl FnMut() -> bool,
    ) -> Result<(), Offence> {
        let members: BTreeSet<_> = judge.view.iter().map(|(_, member)| member.entry.id).collect();
        self.vouchers.retain(|id, _| members.contains(id) || self.own == Some(*id));
        let message = self.manifest.signed_bytes(judge.chain, judge.genesis);
        for (id, voucher) in &offer.vouchers {
            if members.contains(id) && !self.has(id) && affords() {
                if !judge.verifier.check_identity(id, &message, voucher) {
                    return Err(Offence::BadSignature);
                }
                self.vouchers.insert(*id, *voucher);
            }
        }
        Ok(())
    }

    pub fn power_in(&self, view: &View) -> Power {
        let vouching = view.iter().filter(|(_, member)| self.has(&member.entry.id));
        vouching.map(|(_, member)| member.entry.power).sum()
    }

    /// Whether a correct validator is among those that vouch.
    pub fn is_believed(&self, view: &View) -> bool {
        #[cfg(test)]
        if crate::planted::is(crate::planted::Bug::BelievedOneVoucher) {
            return !self.vouchers.is_empty();
        }
        view.validators().includes_a_correct_one(self.power_in(view))
    }

    pub fn offer(&self) -> Offer {
        let vouchers = self.vouchers.iter().map(|(id, voucher)| (*id, *voucher)).collect();
        Offer { manifest: Arc::clone(&self.manifest), vouchers }
    }
}
