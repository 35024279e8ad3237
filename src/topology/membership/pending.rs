//! Changes that have been asked for, and wait for approval or for their turn.

use std::collections::{BTreeMap, BTreeSet};

use borsh::{BorshDeserialize, BorshSerialize};

use super::record::Claims;
use super::settings::{SettingVotes, drop_votes};
use crate::chain::{
    Entry, MAX_VALIDATORS, NewKeys, NodeId, Power, ValidatorIndex, ValidatorUpdate, Validators,
};
use crate::topology::{View, scramble, seed_of};

pub(super) const MAX_CANDIDATES: usize = 64;
pub(super) const MAX_APPROVALS_EACH: usize = 64;

/// How long a candidacy or an approval stands.
const LIFETIME_MS: u64 = 7 * 24 * 3_600_000;

/// A node that has asked to join.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Candidate {
    pub entry: Entry,
    pub(super) visible_links: Option<u16>,
    /// From the id of the block that carried its request, which it could not know when it asked.
    pub(super) seed: u64,
    pub(super) asked_at_ms: u64,
    pub(super) claims: Claims,
}

impl Candidate {
    /// Whether it has measured a link. One that is not running would count against every quorum.
    pub(super) fn is_ready(&self) -> bool {
        !self.claims.is_empty()
    }
}

/// A change of power, and who approves of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Motion {
    pub update: ValidatorUpdate,
    pub approvers: Vec<NodeId>,
    /// The approvers' power in the latest view.
    pub approved: Power,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(super) struct PendingChanges {
    pub candidates: BTreeMap<NodeId, Candidate>,
    /// By whom they are about, then by who approves: the power, and the time of the approval.
    pub approvals: BTreeMap<NodeId, BTreeMap<ValidatorIndex, (Power, u64)>>,
    /// Nodes that the application has admitted before they asked to join.
    pub admitted_by_app: BTreeMap<NodeId, Power>,
    /// Validators that the application has removed. It can bring them back without a new request.
    pub removed_by_app: BTreeMap<NodeId, Candidate>,
    pub leaving: BTreeSet<ValidatorIndex>,
    pub moving: BTreeMap<ValidatorIndex, String>,
    pub exposing: BTreeMap<ValidatorIndex, Option<u16>>,
    #[borsh(skip)]
    pub rekeying: BTreeMap<ValidatorIndex, NewKeys>,
    #[borsh(skip)]
    pub settings: SettingVotes,
}

impl Candidate {
    /// The `degree` members that it is to be linked to, active ones first. A member's rank depends on
    /// no other member, so a change of view changes few of them.
    pub(super) fn neighbours(&self, view: &View, degree: usize) -> Vec<ValidatorIndex> {
        let rank = |(index, id): (ValidatorIndex, NodeId)| {
            (!view.is_active(index), scramble(self.seed, seed_of(&id.0)), index)
        };
        let mut ranked: Vec<_> =
            view.iter().map(|(index, member)| rank((index, member.entry.id))).collect();
        ranked.sort_unstable();
        ranked.into_iter().take(degree).map(|(.., index)| index).collect()
    }
}

impl PendingChanges {
    /// Whether a validator or the application has approved `id`.
    pub fn backs(&self, id: &NodeId) -> bool {
        self.approvals.contains_key(id) || self.admitted_by_app.contains_key(id)
    }

    /// When the list is full, the oldest other candidate with the least power behind it makes room.
    /// So neither guests nor a minority can keep out a node that is wanted.
    pub fn add_candidate(&mut self, mut candidate: Candidate, validators: &Validators) {
        if let Some(earlier) = self.candidates.remove(&candidate.entry.id) {
            candidate.seed = earlier.seed;
        }
        self.removed_by_app.remove(&candidate.entry.id);
        if self.candidates.len() >= MAX_CANDIDATES {
            let priority = |(id, candidate): (&NodeId, &Candidate)| {
                let backers = self.approvals.get(id).into_iter().flat_map(BTreeMap::keys);
                let backing: Power = backers.map(|index| validators.power(*index)).sum();
                (self.admitted_by_app.contains_key(id), backing, candidate.asked_at_ms, *id)
            };
            if let Some((.., weakest)) = self.candidates.iter().map(priority).min() {
                self.candidates.remove(&weakest);
            }
        }
        self.candidates.insert(candidate.entry.id, candidate);
    }

    pub fn admit_later(&mut self, ValidatorUpdate { id, power }: ValidatorUpdate) {
        self.admitted_by_app.remove(&id);
        if power > Power(0) && self.admitted_by_app.len() < MAX_VALIDATORS {
            self.admitted_by_app.insert(id, power);
        }
    }

    pub fn remember_removed(&mut self, former: Candidate) {
        self.removed_by_app.insert(former.entry.id, former);
        if self.removed_by_app.len() > MAX_VALIDATORS
            && let Some((_, oldest)) =
                self.removed_by_app.iter().map(|(id, c)| (c.asked_at_ms, *id)).min()
        {
            self.removed_by_app.remove(&oldest);
        }
    }

    pub fn approvals_by(&self, approver: ValidatorIndex) -> impl Iterator<Item = &NodeId> {
        self.approvals.iter().filter(move |(_, all)| all.contains_key(&approver)).map(|(id, _)| id)
    }

    pub fn withdraw(&mut self, approver: ValidatorIndex, about: impl Fn(&NodeId) -> bool) {
        self.approvals.retain(|id, all| {
            all.retain(|by, _| *by != approver || !about(id));
            !all.is_empty()
        });
    }

    pub fn motions(&self, view: &View) -> Vec<Motion> {
        let mut motions = BTreeMap::new();
        for (&id, approvals) in &self.approvals {
            for (approver, &(power, _)) in approvals {
                let Some(member) = view.member(*approver) else { continue };
                let update = ValidatorUpdate { id, power };
                let motion = motions.entry((id, power)).or_insert(Motion {
                    update,
                    approvers: Vec::new(),
                    approved: Power(0),
                });
                motion.approvers.push(member.entry.id);
                motion.approved += member.entry.power;
            }
        }
        motions.into_values().collect()
    }

    /// Forgets all that concerns a slot, which another validator may get later.
    pub fn vacate(&mut self, index: ValidatorIndex) {
        self.withdraw(index, |_| true);
        self.leaving.remove(&index);
        self.moving.remove(&index);
        self.exposing.remove(&index);
        self.rekeying.remove(&index);
        drop_votes(&mut self.settings, |_, voter, _| voter == index);
        for candidate in self.candidates.values_mut() {
            candidate.claims.remove(&index);
        }
    }

    pub fn has_expired_items(&self, now_ms: u64) -> bool {
        let approvals = self.approvals.values().flat_map(BTreeMap::values).map(|(_, at_ms)| *at_ms);
        let approvals = approvals.chain(self.settings.values().flat_map(BTreeMap::values).copied());
        let mut times =
            self.candidates.values().map(|candidate| candidate.asked_at_ms).chain(approvals);
        times.any(|at_ms| now_ms.saturating_sub(at_ms) > LIFETIME_MS)
    }

    pub fn expire(&mut self, now_ms: u64) {
        let stands = |at_ms: u64| now_ms.saturating_sub(at_ms) <= LIFETIME_MS;
        drop_votes(&mut self.settings, |_, _, at_ms| !stands(at_ms));
        self.candidates.retain(|_, candidate| stands(candidate.asked_at_ms));
        self.approvals.retain(|_, all| {
            all.retain(|_, (_, at_ms)| stands(*at_ms));
            !all.is_empty()
        });
    }
}
