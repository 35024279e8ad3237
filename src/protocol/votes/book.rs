//! The votes that this node holds, in one tally for each subject.
//!
//! Most votes are never checked by themselves. They wait, *unchecked*, until they would make a
//! quorum, and then their sum is checked once.

use std::collections::BTreeMap;

use crate::chain::{
    Bitmap, BlockId, Certified, Height, InstanceId, Power, Round, Signature, Subject,
    ValidatorIndex, Validators, Vote, VoteKind,
};
use crate::protocol::verify::Signed;

#[derive(Debug, Default)]
pub struct Tally {
    pub checked: Vec<Signed>,
    pub unchecked: Vec<Signed>,
    pub checked_by: Bitmap,
    /// The signers of both lists. Each is in one of them, once.
    pub signers: Bitmap,
    pub power: Power,
    /// The neighbours that sent their own vote. For a prevote, that is the acknowledgement.
    pub first_hand: Bitmap,
    /// The signers that sent their unchecked signature themselves, and are to blame if it is bad.
    pub accountable: Bitmap,
    pub certified: Option<Certified>,
    /// Whether a job on these votes is under way.
    pub verifying: bool,
}

impl Tally {
    pub fn add_unchecked(&mut self, vote: Signed, power: Power) {
        if self.signers.insert(vote.0) {
            self.unchecked.push(vote);
            self.power += power;
        }
    }

    pub fn add_checked(&mut self, vote: Signed, power: Power) {
        if !self.checked_by.contains(vote.0) {
            self.remove(vote.0, power);
            self.signers.insert(vote.0);
            self.checked_by.insert(vote.0);
            self.checked.push(vote);
            self.power += power;
        }
    }

    pub fn remove(&mut self, signer: ValidatorIndex, power: Power) {
        if self.signers.contains(signer) {
            self.checked.retain(|(other, _)| *other != signer);
            self.unchecked.retain(|(other, _)| *other != signer);
            for set in [&mut self.signers, &mut self.checked_by, &mut self.accountable] {
                set.remove(signer);
            }
            self.power = Power(self.power.0.saturating_sub(power.0));
        }
    }

    fn checked_signature(&self, signer: ValidatorIndex) -> Option<Signature> {
        self.checked.iter().find(|(other, _)| *other == signer).map(|(_, signature)| *signature)
    }
}

#[derive(Debug, Default)]
pub struct VoteBook {
    tallies: BTreeMap<Subject, Tally>,
    /// How many unchecked votes each signer has had admitted at each height.
    admitted: BTreeMap<Height, Vec<u32>>,
    /// Each signer's one checked vote for a round far ahead of this node's.
    far: BTreeMap<ValidatorIndex, Subject>,
}

/// The furthest that each share of the power has voted in an instance.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Progress {
    pub over_a_third: Option<Round>,
    pub quorum: Option<(Round, VoteKind)>,
}

/// The validators that have voted for a block in any round, and so hold it.
#[derive(Debug, Default)]
pub struct Voters {
    /// The neighbours that sent their own vote.
    pub first_hand: Bitmap,
    /// Also those whose vote was relayed, and may be forged.
    pub all: Bitmap,
}

fn first_subject(instance: InstanceId) -> Subject {
    Subject { instance, round: Round::FIRST, kind: VoteKind::Prevote, block: None }
}

impl VoteBook {
    pub fn get(&self, subject: &Subject) -> Option<&Tally> {
        self.tallies.get(subject)
    }

    pub fn get_mut(&mut self, subject: &Subject) -> Option<&mut Tally> {
        self.tallies.get_mut(subject)
    }

    pub fn open(&mut self, subject: Subject) -> &mut Tally {
        self.tallies.entry(subject).or_default()
    }

    pub fn certified(&self, subject: &Subject) -> Option<&Certified> {
        self.get(subject)?.certified.as_ref()
    }

    /// In order of round.
    pub fn of(&self, instance: InstanceId) -> impl Iterator<Item = (&Subject, &Tally)> {
        self.tallies
            .range(first_subject(instance)..)
            .take_while(move |(subject, _)| subject.instance == instance)
    }

    /// The tallies for other blocks at the same step. A signer of `subject` that is in one has equivocated.
    pub fn rivals(&self, subject: Subject) -> impl Iterator<Item = (&Subject, &Tally)> {
        let same_step = move |other: &Subject| *other == subject || other.conflicts_with(&subject);
        let from_nil = self.tallies.range(Subject { block: None, ..subject }..);
        from_nil
            .take_while(move |(other, _)| same_step(other))
            .filter(move |(other, _)| **other != subject)
    }

    /// The checked votes of `signer` that conflict with `subject`.
    pub fn conflicts(
        &self,
        subject: Subject,
        signer: ValidatorIndex,
    ) -> impl Iterator<Item = Vote> {
        self.rivals(subject).filter_map(move |(other, tally)| {
            Some(Vote { subject: *other, signer, signature: tally.checked_signature(signer)? })
        })
    }

    /// Counts one more unchecked vote of `signer` at `height`, and returns whether it is within
    /// `quota`. Anyone on a vote's route can forge it, with any round and any parent.
    pub fn admit(&mut self, height: Height, signer: ValidatorIndex, quota: u32) -> bool {
        let counts = self.admitted.entry(height).or_default();
        if counts.len() <= signer.get() {
            counts.resize(signer.get() + 1, 0);
        }
        let count = &mut counts[signer.get()];
        *count = count.saturating_add(1);
        *count <= quota
    }

    /// Whether `subject` goes beyond the far vote that is kept of `signer`.
    pub fn is_furthest(&self, subject: &Subject, signer: ValidatorIndex) -> bool {
        self.far.get(&signer).is_none_or(|known| {
            known.instance != subject.instance
                || (known.round, known.kind) < (subject.round, subject.kind)
        })
    }

    /// Drops the vote that `subject` supersedes, unless it has come within round `near` meanwhile.
    /// One vote a signer is all that skipping rounds needs.
    pub fn supersede(
        &mut self,
        subject: Subject,
        signer: ValidatorIndex,
        power: Power,
        near: Round,
    ) {
        if let Some(known) = self.far.insert(signer, subject).filter(|known| known.round > near)
            && let Some(tally) = self.tallies.get_mut(&known)
        {
            tally.remove(signer, power);
            if tally.signers.is_empty() && tally.certified.is_none() {
                self.tallies.remove(&known);
            }
        }
    }

    pub fn voters_for(&self, instance: InstanceId, block: BlockId) -> Voters {
        let mut voters = Voters::default();
        for (_, tally) in self.of(instance).filter(|(subject, _)| subject.block == Some(block)) {
            voters.first_hand.merge(&tally.first_hand);
            voters.all.merge(&tally.signers);
        }
        voters
    }

    /// The certificate that commits `block`, if one is here.
    pub fn commit_of(&self, instance: InstanceId, block: BlockId) -> Option<&Certified> {
        let mut precommits = self
            .of(instance)
            .filter(|(s, _)| (s.kind, s.block) == (VoteKind::Precommit, Some(block)));
        precommits.find_map(|(_, tally)| tally.certified.as_ref())
    }

    /// A signer counts at every step up to its furthest checked vote. So validators that skipped a
    /// round, or whose votes in it were lost in a crash, do not keep the others in it.
    pub fn progress(&self, instance: InstanceId, validators: &Validators) -> Progress {
        let (mut progress, mut signers) = (Progress::default(), Bitmap::default());
        for (subject, tally) in self.of(instance).collect::<Vec<_>>().into_iter().rev() {
            signers.merge(&tally.checked_by);
            let power = validators.power_of(&signers);
            if validators.includes_a_correct_one(power) {
                progress.over_a_third.get_or_insert(subject.round);
            }
            if validators.is_quorum(power) {
                progress.quorum = Some((subject.round, subject.kind));
                break;
            }
        }
        progress
    }

    pub fn assert_invariants(&self, oldest: Height) {
        for (subject, tally) in &self.tallies {
            assert!(subject.instance.height >= oldest);
            let listed = tally.checked.iter().chain(&tally.unchecked).map(|(signer, _)| *signer);
            assert!(listed.clone().all(|signer| tally.signers.contains(signer)));
            assert_eq!(listed.count(), tally.signers.iter().count());
            assert_eq!(tally.checked.len(), tally.checked_by.iter().count());
        }
    }

    pub fn forget_below(&mut self, height: Height) {
        self.tallies =
            self.tallies.split_off(&first_subject(InstanceId { height, parent: BlockId([0; 32]) }));
        self.admitted = self.admitted.split_off(&height);
    }
}
