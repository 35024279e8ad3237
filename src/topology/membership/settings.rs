//! Votes on the chain's settings.
//!
//! A change is made once over two thirds of the power has voted for the very same values. It makes a
//! view, whose digest covers the settings, so they come into force at one height for all.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Membership, Rejection};
use crate::chain::{ConsensusParams, Height, NodeId, Params, Power, Settings, ValidatorIndex};

/// Who has voted for which values, and when. One validator's votes share no setting, which bounds them.
pub(super) type SettingVotes = BTreeMap<Settings, BTreeMap<ValidatorIndex, u64>>;

/// A change of settings, and who approves of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SettingsMotion {
    pub settings: Settings,
    pub approvers: Vec<NodeId>,
    /// The approvers' power in the latest view.
    pub approved: Power,
}

/// Drops the votes that `goes` picks, by their values, their voter and their time.
pub(super) fn drop_votes(
    votes: &mut SettingVotes,
    goes: impl Fn(&Settings, ValidatorIndex, u64) -> bool,
) {
    votes.retain(|settings, voters| {
        voters.retain(|voter, at_ms| !goes(settings, *voter, *at_ms));
        !voters.is_empty()
    });
}

impl Membership {
    /// Those of the latest view. They may not be in force yet.
    pub fn params(&self) -> &Params {
        self.latest_view().params_or(&self.genesis_params)
    }

    /// `None` for a height before the view of the last block.
    pub fn params_at(&self, height: Height) -> Option<&Params> {
        Some(self.view_at(height)?.params_or(&self.genesis_params))
    }

    /// With limits on sizes that hold at the next height, and at every later one that is known.
    pub fn lasting_limits(&self) -> ConsensusParams {
        let views = self.views_from(self.height.next());
        views.fold(self.params().consensus, |limits, (_, view)| {
            limits.with_limits(view.params_or(&self.genesis_params).consensus, u32::min)
        })
    }

    pub fn settings_motions(&self) -> Vec<SettingsMotion> {
        let motion = |(settings, voters): (&Settings, &BTreeMap<ValidatorIndex, u64>)| {
            let members = || voters.keys().filter_map(|index| self.latest_view().member(*index));
            SettingsMotion {
                settings: settings.clone(),
                approvers: members().map(|member| member.entry.id).collect(),
                approved: members().map(|member| member.entry.power).sum(),
            }
        };
        self.pending.settings.iter().map(motion).collect()
    }

    /// What `settings` would make of the latest ones.
    pub(super) fn with_settings(&self, settings: &Settings) -> Result<Params, Rejection> {
        let params = settings.applied_to(self.params()).filter(|params| params.check().is_ok());
        let params = params.ok_or(Rejection::OutOfRange)?;
        let is_fixed = self.app_owns_power
            && !(params.membership.suspend && params.membership.remove_after_s == 0);
        if is_fixed { Err(Rejection::AppOwnsPower) } else { Ok(params) }
    }

    pub(super) fn enter_settings_vote(&mut self, voter: ValidatorIndex, settings: &Settings) {
        let withdraws = settings.is_in_effect(self.params());
        let votes = &mut Arc::make_mut(&mut self.pending).settings;
        drop_votes(votes, |other, by, _| by == voter && other.overlaps(settings));
        if !withdraws {
            votes.entry(settings.clone()).or_default().insert(voter, self.time_ms);
        }
    }

    /// Makes at most one change. A vote that another change has put out of range stays open.
    pub(super) fn apply_agreed_settings(&mut self) {
        let total = self.latest_view().total_power();
        let agreed =
            self.settings_motions().into_iter().filter(|it| it.approved.is_quorum_of(total));
        let mut fitting =
            agreed.filter_map(|it| Some((self.with_settings(&it.settings).ok()?, it)));
        let Some((params, motion)) = fitting.next() else { return };
        let votes = &mut Arc::make_mut(&mut self.pending).settings;
        drop_votes(votes, |other, _, _| other.overlaps(&motion.settings));
        self.draft().params = Some(params);
        if !params.membership.suspend {
            self.lift_suspensions();
            // Nothing keeps these up to date now, so they must not count if it is turned on again.
            for record in self.records.values_mut().map(Arc::make_mut) {
                (record.away_since_ms, record.liveness_report) = (None, None);
            }
        }
    }
}
