//! What follows once signatures have been checked.

use std::time::Duration;

use crate::chain::{Certified, Evidence, Height, Subject, ValidatorIndex, Vote, VoteKind};
use crate::protocol::consensus::Fact;
use crate::protocol::state::timers::Wake;
use crate::protocol::verify::Signed;
use crate::protocol::{Notice, Offence, Replica, Stage, Verdict};

impl Replica {
    pub(in crate::protocol) fn on_verdict(&mut self, verdict: Verdict) {
        let (subject, height) = (verdict.subject, verdict.subject.instance.height);
        self.counters.signature_checks += verdict.checks;
        if verdict.header.is_some() {
            self.sync.settle(height);
            self.arm(Wake::Repair, Duration::ZERO);
        }
        if let Some(link) = verdict.voucher.filter(|_| !verdict.is_clean()) {
            self.disconnect(link, Offence::BadSignature);
        }
        if height < self.floor() {
            return;
        }
        if verdict.voucher.is_none() {
            if let Some(tally) = self.votes.get_mut(&subject) {
                tally.busy = false;
            }
            for vote in &verdict.invalid {
                self.discard_vote(subject, *vote);
            }
        }
        for &(signer, signature) in &verdict.valid {
            // A vote that came unchecked has passed its quota already.
            if verdict.voucher.is_none() || self.make_room_for(subject, signer) {
                self.count_checked(Vote { subject, signer, signature });
            }
        }
        if let Some(certified) = verdict.certified {
            self.on_certified(certified);
            if let Some(header) = verdict.header.filter(|_| height > self.committed()) {
                self.admit_block(&header, None);
            }
        }
        if !verdict.valid.is_empty() {
            self.review_progress();
        }
        self.seek_quorum(subject);
    }

    fn discard_vote(&mut self, subject: Subject, vote: Signed) {
        let (plan, signer) = (&self.schedule.at(subject.instance.height).plan, vote.0);
        let Some(tally) =
            self.votes.get_mut(&subject).filter(|tally| tally.unchecked.contains(&vote))
        else {
            return;
        };
        let culprit =
            self.peers.link_to(plan, signer).filter(|_| tally.answerable.contains(signer));
        tally.remove(signer, plan.validators().power(signer));
        self.suspect(signer);
        if let Some(link) = culprit {
            self.disconnect(link, Offence::BadSignature);
        }
    }

    /// A signer may have two checked votes at each step up to the next round, which is enough for
    /// evidence, and one in any round beyond, which is enough to skip there.
    pub(super) fn has_room_for(&self, subject: Subject, signer: ValidatorIndex) -> bool {
        if subject.round <= self.consensus.round().next() {
            self.votes.conflicts(subject, signer).count() < 2
        } else {
            self.votes.is_furthest(&subject, signer)
        }
    }

    fn make_room_for(&mut self, subject: Subject, signer: ValidatorIndex) -> bool {
        let (near, room) = (self.consensus.round().next(), self.has_room_for(subject, signer));
        if room && subject.round > near {
            let power = self.schedule.at(subject.instance.height).plan.validators().power(signer);
            self.votes.supersede(subject, signer, power, near);
        }
        room
    }

    /// Counts a vote whose signature is known to be valid.
    pub(super) fn count_checked(&mut self, vote: Vote) {
        let Vote { subject, signer, signature } = vote;
        let height = subject.instance.height;
        let seat = self.schedule.at(height);
        let power = seat.plan.validators().power(signer);
        if seat.me == Some(signer)
            && self.signing.disowns(&subject)
            && self.signing.may_sign(Height(u64::MAX))
        {
            self.signing.barred_to = Height(u64::MAX);
            self.notice(Notice::KeyInUseElsewhere { height });
        }
        self.attendance.hear(signer, height, self.now.moment);
        let conflict = self.votes.conflicts(subject, signer).next();
        if let Some(other) = conflict {
            self.report(Evidence::Votes(Box::new([other, vote])));
        }
        self.votes.open(subject).add_checked((signer, signature), power);
    }

    /// A valid certificate counts, even if one of its signers was seen to vote otherwise.
    pub(super) fn on_certified(&mut self, certified: Certified) {
        let subject = certified.subject;
        let Subject { instance, round, kind, block } = subject;
        if self.votes.certified(&subject).is_some() {
            return;
        }
        if self.schedule.at(instance.height).me.is_some_and(|me| certified.signers.contains(me))
            && self.signing.disowns(&subject)
        {
            self.pause_signing(instance.height);
        }
        for signer in certified.signers.iter() {
            self.attendance.hear(signer, instance.height, self.now.moment);
        }
        self.votes.open(subject).certified = Some(certified.clone());
        self.learn(instance, Fact::Quorum { round, kind, block });
        match (kind, block) {
            (_, None) => {}
            (VoteKind::Prevote, Some(id)) => self.end_stage(id, Stage::Prevoted),
            (VoteKind::Precommit, Some(id)) => {
                if let Some(block) = self.blocks.get_mut(&id) {
                    self.unblocked |= !block.first_choice;
                    block.commit.get_or_insert(certified);
                    self.halt_if_diverged(id);
                }
            }
        }
    }

    /// Whoever signed at `height` with this node's key may have signed as far as its horizon. If
    /// it is still at work, each further certificate prolongs the pause.
    fn pause_signing(&mut self, height: Height) {
        let until = height.plus(self.params.consensus.execution_lag.into());
        if self.signing.may_sign(height) {
            self.notice(Notice::SigningPaused { until });
        }
        self.signing.barred_to = self.signing.barred_to.max(until);
    }

    /// Tells consensus how far the checked votes at the head reach, whatever they are for.
    pub(super) fn review_progress(&mut self) {
        let head = self.consensus.head();
        let progress = self.votes.progress(head, self.seat().plan.validators());
        if let Some(round) = progress.over_a_third {
            self.learn(head, Fact::Ahead { round });
        }
        if let Some((round, kind)) = progress.quorum {
            self.learn(head, Fact::Reached { round, kind });
        }
    }
}
