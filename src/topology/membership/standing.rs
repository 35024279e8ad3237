//! Suspending validators that seem dead, and taking them back.
//!
//! Each header lists the validators whose votes have not reached its author lately, or that it has
//! found slow. The list in an author's latest header is its liveness report. The active
//! validators always hold a quorum, so a faulty third is a minority of them, and decides nothing
//! here by itself.

use std::collections::BTreeMap;

use super::{Membership, record};
use crate::chain::{Bitmap, Header, Height, NodeId, Power, ValidatorIndex};
use crate::topology::{Standing, View};

/// A validator that votes but has let this many turns in a row pass is suspended as well.
const MISSED_TURNS: u64 = 4;

impl Membership {
    pub(super) fn take_liveness_report(&mut self, header: &Header) {
        self.absent.clone_from(&header.absent);
        if self.params().membership.suspend && self.latest_view().member(header.author).is_some() {
            let active = self.latest_view().is_active(header.author);
            let record = record::edit(&mut self.records, header.author);
            record.liveness_report = Some((header.height, header.absent.clone()));
            record.away_since_ms.take_if(|_| active);
        }
    }

    /// Whether a header of `author` that lists `absent` would bring a change of standing nearer.
    pub fn awaits_liveness_report(&self, author: ValidatorIndex, absent: &Bitmap) -> bool {
        let view = self.latest_view();
        let unreported = |(index, _)| {
            let is_absent = absent.contains(index);
            is_absent == view.is_active(index)
                && self.liveness_report(author, index) != Some(is_absent)
        };
        self.params().membership.suspend && view.is_active(author) && view.iter().any(unreported)
    }

    /// The validators that the latest reports of over half of all power list. Unlike a suspension,
    /// this follows the reports at once, in both directions.
    pub fn listed_by_most(&self) -> Vec<NodeId> {
        let (view, delay) = (self.latest_view(), self.params().consensus.view_delay.into());
        let mut tally = BTreeMap::new();
        for (author, record) in self.records.iter().filter(|(author, _)| view.is_active(**author)) {
            let Some((height, absent)) = &record.liveness_report else { continue };
            let power = view.member(*author).map_or(0, |member| member.entry.power.0);
            // An earlier report is about whoever held the index before.
            let is_about_it = |about: &ValidatorIndex| {
                self.records.get(about).is_some_and(|it| *height >= it.admitted.plus(delay))
            };
            for about in absent.iter().filter(is_about_it) {
                *tally.entry(about).or_insert(0) += power;
            }
        }
        let listed = tally.into_iter().filter(|(_, power)| *power > view.total_power().0 / 2);
        listed.filter_map(|(index, _)| Some(view.member(index)?.entry.id)).collect()
    }

    /// Whether `author` last reported `about` as absent; `None` if it has authored no block since the
    /// standing of `about` changed.
    fn liveness_report(&self, author: ValidatorIndex, about: ValidatorIndex) -> Option<bool> {
        let (height, absent) = self.records.get(&author)?.liveness_report.as_ref()?;
        (*height >= self.records.get(&about)?.standing_from).then(|| absent.contains(about))
    }

    fn power_reporting(&self, about: ValidatorIndex, absent: bool) -> Power {
        let view = self.latest_view();
        let agree =
            |author| view.is_active(author) && self.liveness_report(author, about) == Some(absent);
        view.iter().filter(|(author, _)| agree(*author)).map(|(_, member)| member.entry.power).sum()
    }

    /// Each block moves at least one place along the ring, which stays the same within a view.
    fn misses_turns(&self, index: ValidatorIndex, ring_length: u64) -> bool {
        let Some(record) = self.records.get(&index) else { return false };
        let authored = record.liveness_report.as_ref().map_or(Height(0), |(height, _)| *height);
        let view_from = self.views.last().map_or(Height(0), |(from, _)| *from);
        let since = authored.max(view_from).max(record.standing_from);
        self.height > since.plus(MISSED_TURNS * ring_length)
    }

    /// Of the last view that was made, whatever this block's draft has changed.
    fn ring_length(&self) -> u64 {
        let active = |view: &View| view.iter().filter(|(index, _)| view.is_active(*index)).count();
        self.views.last().map_or(0, |(_, view)| active(view) as u64)
    }

    /// Tallies only validators whose absence, as the last header reports it, contradicts their standing.
    pub(super) fn review_standings(&mut self) {
        if !self.params().membership.suspend {
            return;
        }
        let view = self.latest_view();
        let (active, suspended): (Vec<_>, Vec<_>) =
            view.iter().map(|(index, _)| index).partition(|index| view.is_active(*index));
        for index in suspended {
            self.review_suspended(index);
        }
        let (total, ring_length) = (self.latest_view().total_power(), self.ring_length());
        for index in active {
            let dead =
                self.absent.contains(index) && self.power_reporting(index, true).0 > total.0 / 2;
            if (dead || self.misses_turns(index, ring_length)) && self.can_spare(index) {
                self.set_standing(index, Standing::Suspended);
                if self.is_due_for_removal(index) {
                    self.remove(index);
                }
            }
        }
    }

    fn review_suspended(&mut self, index: ValidatorIndex) {
        let half = self.latest_view().active_power().0 / 2;
        let most_say = |absent| self.power_reporting(index, absent).0 > half;
        let waited =
            self.records.get(&index).is_some_and(|record| record.suspensions.is_over(self.time_ms));
        if !self.absent.contains(index) {
            if waited && most_say(false) {
                self.set_standing(index, Standing::Active);
            }
        } else if self.is_due_for_removal(index) && most_say(true) {
            self.remove(index);
        }
    }

    /// A validator can be reinstated on others' reports. Only a block of its own stops this clock.
    fn is_due_for_removal(&self, index: ValidatorIndex) -> bool {
        let limit_ms = 1000 * u64::from(self.params().membership.remove_after_s);
        let since_ms = self.records.get(&index).and_then(|record| record.away_since_ms);
        limit_ms > 0
            && since_ms.is_some_and(|since_ms| self.time_ms.saturating_sub(since_ms) >= limit_ms)
    }

    fn can_spare(&self, index: ValidatorIndex) -> bool {
        #[cfg(test)]
        if crate::planted::is(crate::planted::Bug::NoSuspension) {
            return false;
        }
        let view = self.latest_view();
        let own = view.member(index).map_or(0, |member| member.entry.power.0);
        Power(view.active_power().0 - own).is_quorum_of(view.total_power())
    }

    /// The application may shift the power to suspended validators. If the active ones then hold
    /// no quorum, every suspension is lifted.
    pub(super) fn keep_an_active_quorum(&mut self) {
        let view = self.latest_view();
        if !view.active_power().is_quorum_of(view.total_power()) {
            self.lift_suspensions();
        }
    }

    pub(super) fn lift_suspensions(&mut self) {
        let view = self.latest_view();
        let suspended = view.iter().map(|(index, _)| index).filter(|index| !view.is_active(*index));
        for index in suspended.collect::<Vec<_>>() {
            self.set_standing(index, Standing::Active);
        }
    }

    fn set_standing(&mut self, index: ValidatorIndex, standing: Standing) {
        self.edit_member(index, |member| member.standing = standing);
        let from = self.next_view_from();
        let record = record::edit(&mut self.records, index);
        (record.standing_from, record.liveness_report) = (from, None);
        if standing == Standing::Suspended {
            record.away_since_ms.get_or_insert(self.time_ms);
            record.suspensions.start(self.time_ms);
        }
    }
}
