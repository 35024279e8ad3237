//! Changes to Π: admitting, reweighing and removing validators, and their own settings.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

use super::Membership;
use super::pending::Candidate;
use super::record::{self, Record};
use super::wiring::Wiring;
use crate::chain::{
    Entry, MAX_VALIDATORS, NodeId, Power, ValidatorIndex, ValidatorUpdate, Validators, VoteKey,
};
use crate::topology::{Member, Standing, View};

/// Why a change does not fit the latest view.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, thiserror::Error)]
pub enum Obstacle {
    #[error("validator {0} has that vote key; make new keys with `duet init`")]
    KeyTaken(ValidatorIndex),
    #[error("validator {0} has that address; choose another")]
    AddressTaken(ValidatorIndex),
    #[error("the validators' powers would add up to over {}", Validators::MAX_TOTAL_POWER)]
    TooMuchPower,
    #[error("a network needs at least one validator")]
    NobodyLeft,
    #[error(
        "the chain would halt, as suspended validators would hold a third of the power; restart or remove them first"
    )]
    WouldHalt,
    #[error("the network has {MAX_VALIDATORS} validators, which is the most")]
    NoRoom,
    #[error("the node has not asked to join; run `duet net join` on it")]
    NotACandidate,
    #[error("the node has not measured its links; keep it running until it has caught up")]
    NotReady,
    #[error("that identity is a validator's or a candidate's, or was until lately; use new keys")]
    IdTaken,
    #[error("that identity has been replaced; make new keys with `duet init`")]
    Replaced,
}

impl Membership {
    pub(super) fn check_key(&self, entry: &Entry) -> Result<(), Obstacle> {
        self.check_not_replaced(&entry.id)?;
        self.check_vote_key(&entry.vote_key)
    }

    pub(super) fn check_vote_key(&self, key: &VoteKey) -> Result<(), Obstacle> {
        let mut members = self.latest_view().iter();
        members
            .find(|(_, member)| member.entry.vote_key == *key)
            .map_or(Ok(()), |(index, _)| Err(Obstacle::KeyTaken(index)))
    }

    /// This only catches mistakes, since links are authenticated. It is not checked again at a
    /// candidate's admission, or one validator could keep it out by moving to its address.
    pub(super) fn check_address(&self, id: &NodeId, address: &str) -> Result<(), Obstacle> {
        let mut others = self.latest_view().iter().filter(|(_, member)| member.entry.id != *id);
        others
            .find(|(_, member)| member.entry.address == address)
            .map_or(Ok(()), |(index, _)| Err(Obstacle::AddressTaken(index)))
    }

    /// The power of all validators after `update`, and that of the active ones.
    fn powers_after(&self, update: &ValidatorUpdate) -> (Power, Power) {
        let view = self.latest_view();
        let others = || view.iter().filter(|(_, member)| member.entry.id != update.id);
        let active = others().filter(|(index, _)| view.is_active(*index));
        let own = if view.index_of(&update.id).is_none_or(|index| view.is_active(index)) {
            update.power
        } else {
            Power(0)
        };
        let power = |(_, member): (ValidatorIndex, &Member)| member.entry.power;
        (others().map(power).sum::<Power>() + update.power, active.map(power).sum::<Power>() + own)
    }

    pub(super) fn check_power(&self, update: &ValidatorUpdate) -> Result<(), Obstacle> {
        match self.powers_after(update).0 {
            Power(0) => Err(Obstacle::NobodyLeft),
            total if total > Validators::MAX_TOTAL_POWER => Err(Obstacle::TooMuchPower),
            _ => Ok(()),
        }
    }

    pub(super) fn check_live(&self, update: &ValidatorUpdate) -> Result<(), Obstacle> {
        self.check_power(update)?;
        let (total, active) = self.powers_after(update);
        if active.is_quorum_of(total) { Ok(()) } else { Err(Obstacle::WouldHalt) }
    }

    /// What, apart from approvals, keeps `update` from being made.
    pub fn obstacle(&self, update: &ValidatorUpdate) -> Option<Obstacle> {
        let fits = || {
            if self.latest_view().index_of(&update.id).is_none() {
                let candidate =
                    self.pending.candidates.get(&update.id).ok_or(Obstacle::NotACandidate)?;
                self.check_key(&candidate.entry)?;
                self.free_slot()?;
                if !candidate.is_ready() {
                    return Err(Obstacle::NotReady);
                }
            }
            self.check_live(update)
        };
        fits().err()
    }

    /// Makes at most one of the changes that are due. The others are tried again on the next view,
    /// with their approvals counted by its powers.
    pub(super) fn apply_one_change(&mut self) {
        let (view, pending) = (self.latest_view(), &self.pending);
        let total = view.total_power();
        let leavers = pending.leaving.iter().filter_map(|index| view.member(*index));
        let leaving =
            leavers.map(|member| ValidatorUpdate { id: member.entry.id, power: Power(0) });
        let approved =
            pending.motions(view).into_iter().filter(|motion| motion.approved.is_quorum_of(total));
        let due = (self.awaited().chain(approved.map(|motion| motion.update)).chain(leaving))
            .find(|update| self.obstacle(update).is_none());
        if let Some(update) = due {
            self.set_power(update);
        }
    }

    /// The application's updates need no approval and apply at once. Removals come last, so that it
    /// can replace every validator in one block.
    pub(super) fn apply_application_updates(&mut self, updates: &[ValidatorUpdate]) {
        let updates =
            updates.iter().map(|it| ValidatorUpdate { id: self.present_id(&it.id), ..*it });
        let latest: BTreeMap<_, _> = updates.map(|update| (update.id, update)).collect();
        let mut updates: Vec<_> = latest.into_values().collect();
        let view = self.latest_view();
        updates.sort_by_cached_key(|update| {
            (update.power == Power(0), update.power > view.power_of(&update.id))
        });
        for update in updates {
            let index = self.latest_view().index_of(&update.id);
            let former = index
                .filter(|_| update.power == Power(0))
                .and_then(|index| self.as_candidate(index));
            let done = self.check_power(&update).is_ok() && self.set_power(update);
            let pending = Arc::make_mut(&mut self.pending);
            match former {
                Some(former) if done => pending.remember_removed(former),
                None if !done && index.is_none() => pending.admit_later(update),
                _ => {}
            }
        }
    }

    fn as_candidate(&self, index: ValidatorIndex) -> Option<Candidate> {
        Some(Candidate {
            entry: self.latest_view().member(index)?.entry.clone(),
            visible_links: self.records.get(&index)?.visible_links,
            seed: self.seed,
            asked_at_ms: self.time_ms,
            claims: Default::default(),
        })
    }

    /// Returns whether the update was applied.
    fn set_power(&mut self, ValidatorUpdate { id, power }: ValidatorUpdate) -> bool {
        match self.latest_view().index_of(&id) {
            Some(index) if power == Power(0) => self.remove(index),
            Some(index) => self.edit_member(index, |member| member.entry.power = power),
            None if power > Power(0) && self.admit(&id, power).is_ok() => {}
            None => return false,
        }
        let pending = Arc::make_mut(&mut self.pending);
        pending.approvals.remove(&id);
        pending.admitted_by_app.remove(&id);
        pending.candidates.remove(&id);
        pending.removed_by_app.remove(&id);
        true
    }

    /// A slot is used again only once it is empty in the current view and in every pending one.
    fn free_slot(&self) -> Result<ValidatorIndex, Obstacle> {
        let views = || self.views.iter().map(|(_, view)| &**view).chain([self.latest_view()]);
        let mut slots = (0..MAX_VALIDATORS as u16).map(ValidatorIndex);
        slots.find(|slot| views().all(|view| view.member(*slot).is_none())).ok_or(Obstacle::NoRoom)
    }

    fn admit(&mut self, id: &NodeId, power: Power) -> Result<(), Obstacle> {
        if self.pending.candidates.get(id).is_some_and(|it| !it.is_ready()) {
            return Err(Obstacle::NotReady);
        }
        let known = self.pending.candidates.get(id).or(self.pending.removed_by_app.get(id));
        let candidate = known.ok_or(Obstacle::NotACandidate)?.clone();
        self.check_key(&candidate.entry)?;
        let (index, neighbours) = (self.free_slot()?, self.neighbours_of(&candidate));
        let Candidate { entry, visible_links, claims, .. } = candidate;
        let (admitted, standing_from) = (self.height, self.next_view_from());
        let record = Record {
            admitted,
            standing_from,
            visible_links,
            claims: Arc::new(claims),
            ..Record::default()
        };
        self.records.insert(index, Arc::new(record));
        let members = &mut self.draft().members;
        members.resize(members.len().max(index.get() + 1), None);
        members[index.get()] =
            Some(Member { entry: Entry { power, ..entry }, standing: Standing::Active });
        self.rewire(|wiring| wiring.splice_in(index, &neighbours));
        Ok(())
    }

    pub(super) fn neighbours_of(&self, candidate: &Candidate) -> Vec<ValidatorIndex> {
        let view = self.latest_view();
        candidate.neighbours(view, self.degree(view.iter().count() + 1))
    }

    /// log₂ N + D.
    fn degree(&self, validators: usize) -> usize {
        let degree =
            validators.max(1).ilog2() as usize + usize::from(self.params().topology.extra_degree);
        degree.max(2).min(validators.saturating_sub(1))
    }

    pub(super) fn remove(&mut self, index: ValidatorIndex) {
        let Some(gone) = self.draft().members[index.get()].take() else { return };
        Arc::make_mut(&mut self.pending).approvals.remove(&gone.entry.id);
        self.records.remove(&index);
        for record in self.records.values_mut().filter(|record| record.claims.contains_key(&index))
        {
            Arc::make_mut(&mut Arc::make_mut(record).claims).remove(&index);
        }
        Arc::make_mut(&mut self.pending).vacate(index);
        self.rewire(|wiring| wiring.splice_out(index));
    }

    /// Makes the changes that validators have asked for about themselves.
    pub(super) fn apply_own_changes(&mut self) {
        let asking = self.pending.moving.keys().chain(self.pending.exposing.keys());
        let asking = asking.chain(self.pending.rekeying.keys());
        let may_change = |index: &&ValidatorIndex| {
            self.records.get(index).is_some_and(|record| record.settings.is_over(self.time_ms))
        };
        for index in asking.filter(may_change).copied().collect::<BTreeSet<_>>() {
            record::edit(&mut self.records, index).settings.start(self.time_ms);
            let pending = Arc::make_mut(&mut self.pending);
            let (address, limit) = (pending.moving.remove(&index), pending.exposing.remove(&index));
            if let Some(keys) = pending.rekeying.remove(&index) {
                self.replace_keys(index, &keys);
            }
            let id = self.latest_view().member(index).map(|member| member.entry.id);
            if let Some((id, address)) = id.zip(address)
                && self.check_address(&id, &address).is_ok()
            {
                self.edit_member(index, |member| member.entry.address = address);
            }
            if let Some(limit) = limit {
                record::edit(&mut self.records, index).visible_links = limit;
                self.rewire(|wiring| wiring.expose(index));
            }
        }
    }

    pub(super) fn edit_member(&mut self, index: ValidatorIndex, edit: impl FnOnce(&mut Member)) {
        if let Some(Some(member)) = self.draft().members.get_mut(index.get()) {
            edit(member);
        }
    }

    pub(super) fn rewire(&mut self, change: impl FnOnce(&mut Wiring)) {
        let view: &View = self.latest_view();
        let mut wiring =
            Wiring::new(view, &self.records, self.degree(view.iter().count()), self.seed);
        change(&mut wiring);
        self.draft().links = wiring.into_links();
    }
}
