//! Validating signed requests, and recording those that are valid.

use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

use super::pending::{Candidate, MAX_APPROVALS_EACH};
use super::{Membership, Obstacle};
use crate::chain::{
    Hash, Height, NodeId, Power, Request, SignedRequest, Upgrade, ValidatorUpdate, Verifier,
};

/// Why an authentic request does not count.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, thiserror::Error)]
pub enum Rejection {
    #[error("it was signed too many blocks ago; sign it again")]
    Expired,
    #[error("it is on the ledger already")]
    Replayed,
    #[error("its signer is not a validator; use a validator's home")]
    NotAValidator,
    #[error("its signer is a validator already")]
    AlreadyAValidator,
    #[error("its signer has {MAX_APPROVALS_EACH} approvals open; withdraw one first")]
    TooManyApprovals,
    #[error(transparent)]
    Obstacle(#[from] Obstacle),
    #[error("on this chain the application alone decides power; use its staking transactions")]
    AppOwnsPower,
    #[error("with the other settings as they are, a value is out of range; see `duet net show`")]
    OutOfRange,
    #[error("this chain's application knows a validator by its identity; add --keep-identity")]
    FixedIdentity,
}

/// What became of a request. It is kept for as long as the request could be replayed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Receipt {
    pub height: Height,
    pub rejection: Option<Rejection>,
    pub(super) expires: Height,
}

impl Membership {
    pub fn receipt(&self, request: &Hash) -> Option<Receipt> {
        self.receipts.get(request).copied()
    }

    /// Whether `signed` would count now, if it is authentic.
    pub fn screen(&self, signed: &SignedRequest) -> Result<(), Rejection> {
        if signed.expires() < self.height {
            return Err(Rejection::Expired);
        }
        if self.receipts.contains_key(&signed.id()) {
            return Err(Rejection::Replayed);
        }
        let view = self.latest_view();
        let Some(index) = view.index_of(&signed.signer) else {
            return match &signed.request {
                Request::Join(candidacy) => {
                    self.check_key(&candidacy.entry)?;
                    Ok(self.check_address(&signed.signer, &candidacy.entry.address)?)
                }
                Request::Latency(_) | Request::Leave
                    if self.pending.candidates.contains_key(&signed.signer) =>
                {
                    Ok(())
                }
                _ => Err(Rejection::NotAValidator),
            };
        };
        match &signed.request {
            Request::Join(_) => Err(Rejection::AlreadyAValidator),
            // A candidate's report may be overtaken by its admission.
            Request::Latency(_) => Ok(()),
            _ if self.records.get(&index).is_some_and(|record| signed.after < record.admitted) => {
                Err(Rejection::Expired)
            }
            Request::Leave if self.app_owns_power => Err(Rejection::AppOwnsPower),
            Request::Approve(update) if self.app_owns_power && Upgrade::of(update).is_none() => {
                Err(Rejection::AppOwnsPower)
            }
            Request::Approve(update) => {
                let others =
                    self.pending.approvals_by(index).filter(|id| **id != update.id).count();
                if others >= MAX_APPROVALS_EACH && !self.is_in_effect(update) {
                    return Err(Rejection::TooManyApprovals);
                }
                Ok(self.check_power(update)?)
            }
            Request::Leave => {
                Ok(self.check_live(&ValidatorUpdate { id: signed.signer, power: Power(0) })?)
            }
            Request::Move(address) => Ok(self.check_address(&signed.signer, address)?),
            Request::Expose(_) => Ok(()),
            Request::Set(settings) => self.with_settings(settings).map(drop),
            Request::Rekey(keys) => self.check_new_keys(&signed.signer, keys),
        }
    }

    fn is_in_effect(&self, update: &ValidatorUpdate) -> bool {
        self.latest_view().power_of(&update.id) == update.power
    }

    /// A rejected request gets a receipt too, or it could be replayed once it became valid.
    pub(super) fn take_request(&mut self, signed: &SignedRequest, verifier: &dyn Verifier) {
        let rejection = self.screen(signed).err();
        let current = signed.after < self.height && self.height <= signed.expires();
        if !current
            || rejection == Some(Rejection::Replayed)
            || signed.check(&self.chain, verifier).is_err()
        {
            return;
        }
        let receipt = Receipt { height: self.height, rejection, expires: signed.expires() };
        Arc::make_mut(&mut self.receipts).insert(signed.id(), receipt);
        if rejection.is_none() {
            self.enter(signed.signer, &signed.request);
        }
    }

    fn enter(&mut self, signer: NodeId, request: &Request) {
        if let Request::Latency(measured) = request {
            return self.enter_claims(&signer, measured);
        }
        let withdraws = matches!(request, Request::Approve(update) if self.is_in_effect(update));
        let index = self.latest_view().index_of(&signer);
        #[cfg(test)]
        if crate::planted::is(crate::planted::Bug::LocalDice) {
            self.seed = fastrand::u64(..);
        }
        let pending = Arc::make_mut(&mut self.pending);
        match (request, index) {
            (Request::Join(candidacy), None) => {
                let candidate = Candidate {
                    entry: candidacy.entry.clone(),
                    visible_links: candidacy.visible_links,
                    seed: self.seed,
                    asked_at_ms: self.time_ms,
                    claims: Default::default(),
                };
                let validators = self.latest_view().validators();
                Arc::make_mut(&mut self.pending).add_candidate(candidate, &validators);
            }
            (Request::Leave, None) => drop(pending.candidates.remove(&signer)),
            (Request::Approve(update), Some(index)) if withdraws => {
                pending.withdraw(index, |id| *id == update.id)
            }
            (Request::Approve(update), Some(index)) => {
                pending
                    .approvals
                    .entry(update.id)
                    .or_default()
                    .insert(index, (update.power, self.time_ms));
            }
            (Request::Leave, Some(index)) => drop(pending.leaving.insert(index)),
            (Request::Move(address), Some(index)) => {
                drop(pending.moving.insert(index, address.clone()))
            }
            (Request::Expose(limit), Some(index)) => drop(pending.exposing.insert(index, *limit)),
            (Request::Rekey(keys), Some(index)) => {
                pending.rekeying.insert(index, (**keys).clone());
            }
            (Request::Set(settings), Some(index)) => self.enter_settings_vote(index, settings),
            _ => {}
        }
    }
}
