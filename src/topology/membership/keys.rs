//! Passing a seat to new keys.
//!
//! The old keys count up to the last height of one view, and the new ones from the first of the next,
//! so no height takes signatures of both. The application goes on knowing the validator by its first
//! identity. Otherwise a validator could escape its updates and its penalties.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Membership, Obstacle, Rejection};
use crate::chain::{NewKeys, NodeId, ValidatorIndex};

/// From each identity that has replaced another, to the first in that line.
pub(super) type FirstIds = BTreeMap<NodeId, NodeId>;

impl Membership {
    /// The id that the application knows `id` by.
    pub fn first_id(&self, id: &NodeId) -> NodeId {
        *self.first_ids.get(id).unwrap_or(id)
    }

    /// The other identities of `id`'s line: the first, and those that evidence can still name.
    pub fn former_ids(&self, id: &NodeId) -> impl Iterator<Item = NodeId> {
        self.first_ids.get(id).into_iter().flat_map(move |first| {
            let line = self.first_ids.iter().filter(move |(_, it)| *it == first).map(|(id, _)| id);
            line.chain([first]).filter(move |other| *other != id).copied()
        })
    }

    /// Whom the application means by `id`.
    pub(super) fn present_id(&self, id: &NodeId) -> NodeId {
        let mut later = self.first_ids.iter().filter(|(_, first)| *first == id).map(|(id, _)| id);
        *later.find(|id| self.may_hold_power(id)).unwrap_or(id)
    }

    /// Whether the application could give it power.
    fn may_hold_power(&self, id: &NodeId) -> bool {
        self.latest_view().index_of(id).is_some()
            || self.pending.candidates.contains_key(id)
            || self.pending.removed_by_app.contains_key(id)
    }

    /// Whoever has kept a replaced identity must not come back under it, as the same validator.
    pub(super) fn check_not_replaced(&self, id: &NodeId) -> Result<(), Obstacle> {
        let is_in_a_line = self.first_ids.iter().any(|(later, first)| later == id || first == id);
        if is_in_a_line && !self.may_hold_power(id) { Err(Obstacle::Replaced) } else { Ok(()) }
    }

    pub(super) fn check_new_keys(&self, old: &NodeId, keys: &NewKeys) -> Result<(), Rejection> {
        self.check_vote_key(&keys.vote_key)?;
        if keys.id == *old {
            return Ok(());
        }
        if self.app_owns_power {
            return Err(Rejection::FixedIdentity);
        }
        self.check_not_replaced(&keys.id)?;
        let is_known = self.may_hold_power(&keys.id)
            || self.offences.remembers(&keys.id)
            || self.pending.admitted_by_app.contains_key(&keys.id);
        if is_known { Err(Obstacle::IdTaken.into()) } else { Ok(()) }
    }

    /// Does nothing if another node has taken one of the keys meanwhile.
    pub(super) fn replace_keys(&mut self, index: ValidatorIndex, keys: &NewKeys) {
        let old = self.latest_view().member(index).map(|member| member.entry.id);
        let Some(old) = old.filter(|old| self.check_new_keys(old, keys).is_ok()) else { return };
        self.edit_member(index, |member| {
            let entry = &mut member.entry;
            (entry.id, entry.vote_key, entry.possession) =
                (keys.id, keys.vote_key, keys.possession);
        });
        if keys.id != old {
            let first = self.first_id(&old);
            Arc::make_mut(&mut self.first_ids).insert(keys.id, first);
            // The votes about it, such as to remove it, follow it.
            let approvals = &mut Arc::make_mut(&mut self.pending).approvals;
            approvals.remove(&keys.id);
            let about = approvals.remove(&old);
            approvals.extend(about.map(|about| (keys.id, about)));
        }
    }

    /// Forgets the identities that neither evidence nor the application can name any more.
    pub(super) fn prune_first_ids(&mut self) {
        let mut kept = FirstIds::clone(&self.first_ids);
        kept.retain(|id, _| self.may_hold_power(id) || self.offences.remembers(id));
        self.first_ids = Arc::new(kept);
    }
}
