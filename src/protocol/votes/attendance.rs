//! Whose votes have been reaching this node.
//!
//! A vote counts however late it comes, so a distant validator is not taken for a dead one. Silence
//! is measured up to the last commit, so a halted chain makes nobody silent.

use std::time::Duration;

use crate::chain::{Bitmap, Height, NodeId, ValidatorIndex, Validators};
use crate::protocol::Moment;

/// A validator is silent once both this many commits and this much time have passed without it.
const SILENT_COMMITS: u64 = 3;
const SILENT_TIME: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug)]
struct Heard {
    id: NodeId,
    highest: Height,
    at: Moment,
    commits: u64,
}

#[derive(Debug, Default)]
pub struct Attendance {
    slots: Vec<Option<Heard>>,
    commits: u64,
    committed_at: Moment,
}

impl Attendance {
    /// Follows a change of view. A newcomer starts out as just heard.
    pub fn on_new_view(&mut self, validators: &Validators, now: Moment) {
        let before = std::mem::replace(&mut self.slots, vec![None; validators.slot_count()]);
        for (index, validator) in validators.iter() {
            let kept =
                before.get(index.get()).copied().flatten().filter(|heard| heard.id == validator.id);
            let fresh =
                Heard { id: validator.id, highest: Height(0), at: now, commits: self.commits };
            self.slots[index.get()] = Some(kept.unwrap_or(fresh));
        }
    }

    /// Returns whether no vote of `signer` at `height` or above was heard before.
    pub fn hear(&mut self, signer: ValidatorIndex, height: Height, now: Moment) -> bool {
        let Some(Some(heard)) = self.slots.get_mut(signer.get()) else { return false };
        (heard.at, heard.commits) = (now, self.commits);
        let news = height > heard.highest;
        heard.highest = heard.highest.max(height);
        news
    }

    pub fn count_commit(&mut self, now: Moment) {
        self.commits += 1;
        self.committed_at = now;
    }

    /// Forgets all silence. A node that is behind hears no votes through no fault of the voters.
    pub fn reset(&mut self, now: Moment) {
        for heard in self.slots.iter_mut().flatten() {
            (heard.at, heard.commits) = (now, self.commits);
        }
    }

    pub fn is_silent(&self, index: ValidatorIndex) -> bool {
        self.slots.get(index.get()).copied().flatten().is_some_and(|heard| {
            self.commits - heard.commits > SILENT_COMMITS
                && self.committed_at - heard.at > SILENT_TIME
        })
    }

    /// Whether it has been heard, but not at `height` or above.
    pub fn stopped_short_of(&self, index: ValidatorIndex, height: Height) -> bool {
        let heard = self.slots.get(index.get()).copied().flatten();
        heard.is_some_and(|heard| (Height(1)..height).contains(&heard.highest))
    }

    pub fn silent(&self) -> Bitmap {
        (0..self.slots.len() as u16)
            .map(ValidatorIndex)
            .filter(|index| self.is_silent(*index))
            .collect()
    }
}
