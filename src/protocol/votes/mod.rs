//! The vote keeper: it collects votes, has their sums checked, and tells consensus of each quorum.
//!
//! Votes arrive unchecked and wait until they would make a quorum (this file). The result of each
//! check comes back as a verdict ([`verdicts`]). A node that stalls exchanges checked votes with its
//! neighbours ([`gossip`]).
//!
//! Invariants:
//! - Consensus hears only of checked votes and checked certificates.
//! - A signer counts once in a tally.
//! - Each signer has a quota of votes at each height, so forgeries take bounded memory.
//! - A peer is blamed only for a signature that it made or vouched for, never for one it relayed.

mod attendance;
mod book;
mod gossip;
mod verdicts;

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

pub use attendance::Attendance;
pub use book::Voters;

use self::book::VoteBook;
use super::context::{Chain, Context};
use super::outbox::{Outbox, Outcome, Signal};
use super::verify::{Job, Signed, Task};
use super::vote_router::VoteRouter;
use super::{LinkId, Moment, Votes};
use crate::chain::{
    Bitmap, Certified, Header, InstanceId, Proposal, Round, Subject, ValidatorIndex, Vote, VoteKind,
};

/// How many unchecked votes a signer may have at one height, and how many more for each round.
/// A correct one casts two a round, in up to four rounds before the parent commits, and two on each
/// abandoned branch.
const QUOTA: u32 = 14;
const QUOTA_PER_ROUND: u32 = 4;

#[derive(Debug, Default)]
pub struct VoteKeeper {
    book: VoteBook,
    attendance: Attendance,
    /// Signers under whose name a bad signature came, and until when their votes stay out of sums.
    suspects: BTreeMap<ValidatorIndex, Moment>,
    /// The instance at which each peer has last said that it is stalled, and until when that holds.
    stalled_peers: BTreeMap<LinkId, (InstanceId, Moment)>,
}

impl VoteKeeper {
    pub fn attendance(&self) -> &Attendance {
        &self.attendance
    }

    pub fn certified(&self, subject: &Subject) -> Option<&Certified> {
        self.book.certified(subject)
    }

    /// The certificate that commits the block, if one is here.
    pub fn commit_of(&self, header: &Header) -> Option<&Certified> {
        self.book.commit_of(header.instance(), header.id())
    }

    pub fn voters_for(&self, header: &Header) -> Voters {
        self.book.voters_for(header.instance(), header.id())
    }

    /// Who has voted at this step of `instance` or at a later one, checked or not.
    pub fn voters_from(&self, instance: InstanceId, round: Round, kind: VoteKind) -> Bitmap {
        let mut voters = Bitmap::default();
        let tallies = self.book.of(instance).filter(|(it, _)| (it.round, it.kind) >= (round, kind));
        tallies.for_each(|(_, tally)| voters.merge(&tally.signers));
        voters
    }

    /// The votes in these rounds of `instance`, checked or not.
    pub fn votes_in(&self, instance: InstanceId, rounds: RangeInclusive<Round>) -> Vec<Vote> {
        let tallies = self.book.of(instance).filter(|(subject, _)| rounds.contains(&subject.round));
        let votes = tallies.flat_map(|(&subject, tally)| {
            let signed = tally.checked.iter().chain(&tally.unchecked);
            signed.map(move |&(signer, signature)| Vote { subject, signer, signature })
        });
        votes.collect()
    }

    pub fn on_new_view(&mut self, chain: &Chain) {
        self.attendance.on_new_view(chain.epoch().plan.validators(), chain.now());
    }

    pub fn on_link_down(&mut self, link: LinkId) {
        self.stalled_peers.remove(&link);
    }

    pub fn on_commit(&mut self, chain: &Chain) {
        self.attendance.count_commit(chain.now());
    }

    /// `behind` says whether this node is catching up, and so hears no votes whoever casts them.
    pub fn on_head_advanced(&mut self, chain: &Chain, behind: bool) {
        self.book.forget_below(chain.oldest_kept());
        if behind {
            self.attendance.reset(chain.now());
        }
    }

    pub fn on_tick(&mut self, chain: &Chain, out: &mut Outbox) {
        let mut due: BTreeMap<Subject, Vec<Signed>> = BTreeMap::new();
        for Vote { subject, signer, signature } in self.attendance.take_due(chain.now()) {
            due.entry(subject).or_default().push((signer, signature));
        }
        for (subject, unchecked) in due {
            out.act(Job::action(chain, None, Task::Attendance { subject, unchecked }));
        }

        self.suspects.retain(|_, until| chain.now() < *until);
    }

    /// Counts a vote of this node's, which the signing guard has released.
    pub fn on_own_vote(&mut self, chain: &Chain, vote: Vote, out: &mut Outbox) {
        if vote.subject.instance.height >= chain.oldest_kept() {
            self.count_checked(chain, vote, out);
            self.seek_quorum(chain, vote.subject, out);
        }
    }

    /// Has the prevotes checked that a proposal carries. Relays do not wait for this check, so none
    /// of them is to blame if it fails.
    pub fn check_justification(&self, chain: &Chain, proposal: &Proposal, out: &mut Outbox) {
        if let Some(prevotes) = &proposal.justification
            && self.certified(&prevotes.subject).is_none()
        {
            let task = Task::Certificate { certificate: Arc::clone(prevotes), header: None };
            out.act(Job::action(chain, None, task));
        }
    }

    /// Takes in unchecked votes from a validator.
    pub fn on_votes(
        &mut self,
        cx: &Context,
        router: &VoteRouter,
        link: LinkId,
        votes: &Votes,
        out: &mut Outbox,
    ) -> Outcome {
        let (chain, subject, height) = (&cx.chain, votes.subject, votes.subject.instance.height);
        let Some(sender) = cx.peers.index(link) else { return Outcome::Done };
        if height > chain.horizon() {
            return Outcome::TooEarly;
        }
        let epoch = chain.epoch_at(height);
        let kept = height >= chain.oldest_kept() && chain.timeline().knows(height);
        let quota = QUOTA.saturating_add(QUOTA_PER_ROUND.saturating_mul(chain.round().0));
        let relays_for = router.relayed_by(cx, link, height);
        let mut seen = self.book.get(&subject).map(|it| it.signers.clone()).unwrap_or_default();
        let (mut fresh, timely) = (Vec::<Signed>::new(), !chain.is_long_past(height));
        for &(signer, signature) in &votes.signatures {
            // Only the chosen route counts. Otherwise any neighbour could forge every vote first.
            let routed = signer == sender || relays_for(signer);
            if routed && epoch.plan.validators().get(signer).is_some() && seen.insert(signer) {
                // A vote that is too old to keep is still passed on once, as a sign of life.
                let latest = timely && self.attendance.is_highest(signer, height);
                let is_new = if kept { self.book.admit(height, signer, quota) } else { latest };
                if is_new {
                    fresh.push((signer, signature));
                }
                if is_new && timely {
                    self.attendance.note_unchecked(Vote { subject, signer, signature });
                }
                if signer == sender && timely {
                    self.attendance.hear(signer, height, chain.now());
                }
            }
        }
        // Peers would blame this node for a vote under its own name, and this one may be forged.
        let of_others: Vec<_> =
            fresh.iter().filter(|(it, _)| Some(*it) != epoch.me).copied().collect();
        if !of_others.is_empty() {
            out.signal(Signal::VotesReceived { from: link, subject, votes: of_others });
        }
        if kept {
            // The sender's index may have been another validator's at that height.
            let sender = Some(sender).filter(|it| cx.peers.link_to(&epoch.plan, *it) == Some(link));
            self.count_unchecked(chain, sender, votes, &fresh, out);
        }
        Outcome::Done
    }

    /// `fresh` are those of `votes` that are new and within their signers' quotas.
    fn count_unchecked(
        &mut self,
        chain: &Chain,
        sender: Option<ValidatorIndex>,
        votes: &Votes,
        fresh: &[Signed],
        out: &mut Outbox,
    ) {
        let (subject, epoch) = (votes.subject, chain.epoch_at(votes.subject.instance.height));
        let tally = if fresh.is_empty() {
            self.book.get_mut(&subject)
        } else {
            Some(self.book.open(subject))
        };
        let Some(tally) = tally else { return };
        if let Some(sender) = sender
            && votes.signatures.iter().any(|(signer, _)| *signer == sender)
        {
            tally.first_hand.insert(sender);
        }
        for &(signer, signature) in fresh {
            tally.add_unchecked((signer, signature), epoch.plan.validators().power(signer));
            if Some(signer) == sender {
                tally.accountable.insert(signer);
            }
        }
        if !fresh.is_empty() {
            self.verify_if_alarming(chain, subject, fresh, out);
            self.seek_quorum(chain, subject, out);
        }
    }

    /// A vote under this node's key, or one that conflicts with another, is checked at once. If it
    /// is real, it stops this node's signing or is evidence.
    fn verify_if_alarming(
        &mut self,
        chain: &Chain,
        subject: Subject,
        fresh: &[Signed],
        out: &mut Outbox,
    ) {
        let me = chain.epoch_at(subject.instance.height).me;
        let signers =
            || fresh.iter().map(|(it, _)| *it).filter(|it| !self.suspects.contains_key(it));
        let rivals = self.book.rivals(subject);
        let rivals = rivals.filter(|(_, rival)| signers().any(|it| rival.signers.contains(it)));
        let mut alarming: Vec<Subject> = rivals.map(|(rival, _)| *rival).collect();
        if !alarming.is_empty() || signers().any(|signer| Some(signer) == me) {
            alarming.push(subject);
        }
        for subject in alarming {
            self.verify_each(chain, subject, out);
        }
    }

    /// Has the sum of the votes checked, if they would make a quorum.
    fn seek_quorum(&mut self, chain: &Chain, subject: Subject, out: &mut Outbox) {
        let height = subject.instance.height;
        let validators = chain.epoch_at(height).plan.validators();
        let Some(tally) = self.book.get_mut(&subject) else { return };
        if tally.verifying
            || tally.certified.is_some()
            || height <= chain.committed()
            || !validators.is_quorum(tally.power)
        {
            return;
        }
        let trusted = tally.unchecked.iter().filter(|(it, _)| !self.suspects.contains_key(it));
        let unchecked: Vec<Signed> = trusted.copied().collect();
        let signers: Bitmap = tally.checked.iter().chain(&unchecked).map(|(it, _)| *it).collect();
        if validators.is_quorum(validators.power_of(&signers)) {
            tally.verifying = true;
            let task = Task::Quorum { subject, checked: tally.checked.clone(), unchecked };
            out.act(Job::action(chain, None, task));
        }
    }

    /// Has the unchecked votes on `subject` verified one by one.
    fn verify_each(&mut self, chain: &Chain, subject: Subject, out: &mut Outbox) {
        if let Some(tally) = self.book.get_mut(&subject)
            && !tally.verifying
            && !tally.unchecked.is_empty()
        {
            tally.verifying = true;
            let task = Task::Each { subject, unchecked: tally.unchecked.clone() };
            out.act(Job::action(chain, None, task));
        }
    }

    pub fn assert_invariants(&self, chain: &Chain) {
        self.book.assert_invariants(chain.oldest_kept());
    }
}
