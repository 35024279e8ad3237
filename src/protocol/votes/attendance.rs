//! Whose votes have been reaching this node.
//!
//! Only a vote that was checked, or that its signer sent itself, counts: a relay can forge any other.
//! Most relayed votes are never checked, so a recent one is kept, and checked if nothing else vouches
//! for its signer in time.
//!
//! A vote counts for some seconds after its height has committed, so a distant validator is not taken
//! for a dead one. Silence is measured up to the last commit, so a halted chain makes nobody silent.

use std::time::Duration;

use crate::chain::{
    Bitmap, Height, NodeId, Signature, Subject, ValidatorIndex, Validators, Vote, VoteKind,
};
use crate::protocol::Moment;

/// A validator is silent once both this many commits and this much time have passed without it.
const SILENT_COMMITS: u64 = 3;
const SILENT_TIME: Duration = Duration::from_secs(2);
/// The chain must also have gone on for this long after those commits. They can come all at once
/// after a stall, in which nobody had anything to vote on.
const LAST_CALL: Duration = Duration::from_secs(1);

/// A relayed vote is checked once its signer has gone unheard for this long.
const CHECK_AFTER: Duration = Duration::from_millis(750);

#[derive(Clone, Copy, Debug)]
struct Heard {
    id: NodeId,
    /// The highest that it has voted at, counting unchecked votes.
    highest: Height,
    at: Moment,
    commits: u64,
    unchecked: Option<(Subject, Signature)>,
    /// When it had last missed `SILENT_COMMITS`.
    missed_at: Moment,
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
            let fresh = Heard {
                id: validator.id,
                highest: Height(0),
                at: now,
                commits: self.commits,
                unchecked: None,
                missed_at: now,
            };
            self.slots[index.get()] = Some(kept.unwrap_or(fresh));
        }
    }

    /// Counts a vote that is known to be from `signer`.
    pub fn hear(&mut self, signer: ValidatorIndex, height: Height, now: Moment) {
        if let Some(Some(heard)) = self.slots.get_mut(signer.get()) {
            (heard.at, heard.commits, heard.unchecked) = (now, self.commits, None);
            heard.highest = heard.highest.max(height);
        }
    }

    /// Whether no vote of `signer` at `height` or above has come before, checked or not.
    pub fn is_highest(&self, signer: ValidatorIndex, height: Height) -> bool {
        self.slots.get(signer.get()).copied().flatten().is_some_and(|heard| height > heard.highest)
    }

    /// Keeps a vote that is new here, but may be forged.
    pub fn note_unchecked(&mut self, vote: Vote) {
        if let Some(Some(heard)) = self.slots.get_mut(vote.signer.get()) {
            // Votes on one subject share a check, so all signers' are kept from the same few subjects.
            let Subject { instance, kind, .. } = vote.subject;
            if heard.unchecked.is_none()
                || (kind == VoteKind::Prevote && instance.height.0.is_multiple_of(8))
            {
                heard.unchecked = Some((vote.subject, vote.signature));
            }
            heard.highest = heard.highest.max(vote.subject.instance.height);
        }
    }

    /// Takes the unchecked votes whose signers would otherwise soon count as silent.
    pub fn take_due(&mut self, now: Moment) -> impl Iterator<Item = Vote> {
        (0..).map(ValidatorIndex).zip(&mut self.slots).filter_map(move |(signer, slot)| {
            let heard = slot.as_mut().filter(|heard| now - heard.at >= CHECK_AFTER)?;
            heard.unchecked.take().map(|(subject, signature)| Vote { subject, signer, signature })
        })
    }

    pub fn count_commit(&mut self, now: Moment) {
        self.commits += 1;
        self.committed_at = now;
        for heard in self.slots.iter_mut().flatten() {
            if self.commits - heard.commits == SILENT_COMMITS {
                heard.missed_at = now;
            }
        }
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
                && self.committed_at - heard.missed_at >= LAST_CALL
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
