//! What follows once signatures have been checked.

use std::time::Duration;

use super::VoteKeeper;
use crate::chain::{Certified, Evidence, Subject, ValidatorIndex, Vote, VoteKind};
use crate::protocol::consensus::Fact;
use crate::protocol::context::{Chain, Context};
use crate::protocol::outbox::{Outbox, Signal};
use crate::protocol::verify::Signed;
use crate::protocol::{Offence, Verdict};

/// How long votes under a signer's name stay out of sums after a bad one, unless a later one proves valid.
const SUSPICION: Duration = Duration::from_secs(10);

impl VoteKeeper {
    pub fn on_verdict(&mut self, cx: &Context, verdict: Verdict, out: &mut Outbox) {
        let (chain, subject, height) =
            (&cx.chain, verdict.subject, verdict.subject.instance.height);
        out.counters.signature_checks += verdict.checks;
        if verdict.for_attendance {
            verdict
                .valid
                .iter()
                .for_each(|(signer, _)| self.attendance.hear(*signer, height, cx.now()));
            verdict
                .invalid
                .iter()
                .for_each(|(signer, _)| out.signal(Signal::ForgeryFound(*signer)));
            return;
        }
        if let Some(link) = verdict.voucher.filter(|_| !verdict.is_clean()) {
            out.disconnect(link, Offence::BadSignature);
        }
        if height < chain.oldest_kept() {
            return;
        }
        if verdict.voucher.is_none() {
            if let Some(tally) = self.book.get_mut(&subject) {
                tally.verifying = false;
            }
            for vote in &verdict.invalid {
                self.discard_forgery(cx, subject, *vote, out);
            }
            // The forger was a relay. Where the signer is needed, every step would wait for a stall.
            for (signer, _) in &verdict.valid {
                self.suspects.remove(signer);
            }
        }
        for &(signer, signature) in &verdict.valid {
            // A vote that came unchecked has passed its quota already.
            if verdict.voucher.is_none() || self.make_room_for(chain, subject, signer) {
                self.count_checked(chain, Vote { subject, signer, signature }, out);
            }
        }
        if let Some(certified) = verdict.certified {
            self.on_certified(chain, certified, out);
            if let Some(header) = verdict.header.filter(|_| height > chain.committed()) {
                out.signal(Signal::HeaderCertified(header));
            }
        }
        if !verdict.valid.is_empty() {
            self.report_progress(chain, out);
        }
        self.seek_quorum(chain, subject, out);
    }

    fn discard_forgery(&mut self, cx: &Context, subject: Subject, vote: Signed, out: &mut Outbox) {
        let (plan, signer) = (&cx.chain.epoch_at(subject.instance.height).plan, vote.0);
        let Some(tally) = self.book.get_mut(&subject).filter(|it| it.unchecked.contains(&vote))
        else {
            return;
        };
        let culprit = cx.peers.link_to(plan, signer).filter(|_| tally.accountable.contains(signer));
        tally.remove(signer, plan.validators().power(signer));
        self.suspects.insert(signer, cx.now() + SUSPICION);
        out.signal(Signal::ForgeryFound(signer));
        if let Some(link) = culprit {
            out.disconnect(link, Offence::BadSignature);
        }
    }

    /// A signer may have two checked votes at each step up to the next round, which is enough for
    /// evidence, and one in any round beyond, which is enough to skip there.
    pub(super) fn has_room_for(
        &self,
        chain: &Chain,
        subject: Subject,
        signer: ValidatorIndex,
    ) -> bool {
        if subject.round <= chain.round().next() {
            self.book.conflicts(subject, signer).count() < 2
        } else {
            self.book.is_furthest(&subject, signer)
        }
    }

    fn make_room_for(&mut self, chain: &Chain, subject: Subject, signer: ValidatorIndex) -> bool {
        let (near, room) = (chain.round().next(), self.has_room_for(chain, subject, signer));
        if room && subject.round > near {
            let power = chain.epoch_at(subject.instance.height).plan.validators().power(signer);
            self.book.supersede(subject, signer, power, near);
        }
        room
    }

    /// Counts a vote whose signature is known to be valid.
    pub(super) fn count_checked(&mut self, chain: &Chain, vote: Vote, out: &mut Outbox) {
        let Vote { subject, signer, signature } = vote;
        let epoch = chain.epoch_at(subject.instance.height);
        if epoch.me == Some(signer) {
            out.signal(Signal::OwnVoteSeen(subject));
        }
        self.attendance.hear(signer, subject.instance.height, chain.now());
        if let Some(other) = self.book.conflicts(subject, signer).next() {
            out.signal(Signal::Equivocation(Evidence::Votes(Box::new([other, vote]))));
        }
        let power = epoch.plan.validators().power(signer);
        self.book.open(subject).add_checked((signer, signature), power);
    }

    /// A valid certificate counts, even if one of its signers was seen to vote otherwise.
    pub fn on_certified(&mut self, chain: &Chain, certified: Certified, out: &mut Outbox) {
        let subject @ Subject { instance, round, kind, block } = certified.subject;
        if self.certified(&subject).is_some() {
            return;
        }
        if chain.epoch_at(instance.height).me.is_some_and(|me| certified.signers.contains(me)) {
            out.signal(Signal::OwnVoteCertified(subject));
        }
        for signer in certified.signers.iter() {
            self.attendance.hear(signer, instance.height, chain.now());
        }
        self.book.open(subject).certified = Some(certified.clone());
        out.learn(instance, Fact::Quorum { round, kind, block });
        self.tell_stalled_peers(chain, &certified, out);
        out.signal(Signal::Certified(certified));
    }

    /// Tells consensus how far the checked votes at the head reach, whatever they are for.
    pub(super) fn report_progress(&self, chain: &Chain, out: &mut Outbox) {
        let progress = self.book.progress(chain.head(), chain.epoch().plan.validators());
        if let Some(round) = progress.over_a_third {
            out.learn(chain.head(), Fact::Ahead { round });
        }
        if let Some((round, kind)) = progress.quorum {
            out.learn(chain.head(), Fact::Reached { round, kind });
        }
        let (instance, round, validators) =
            (chain.head(), chain.round(), chain.epoch().plan.validators());
        let nil = self.book.get(&Subject { instance, round, kind: VoteKind::Prevote, block: None });
        if let Some(nil) = nil.filter(|it| !it.checked_by.is_empty()) {
            // The block will get no vote from these either.
            let mut against = self.attendance.silent();
            against.merge(&nil.checked_by);
            if validators.includes_a_correct_one(validators.power_of(&against)) {
                out.learn(instance, Fact::Vetoed { round });
            }
        }
    }
}
