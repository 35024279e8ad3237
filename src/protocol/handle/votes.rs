//! Votes that arrive unchecked: counting them, passing them on, and checking their sum.

use std::sync::Arc;

use super::Outcome;
use crate::chain::{Bitmap, Height, Subject, ValidatorIndex};
use crate::protocol::verify::{Signed, Task};
use crate::protocol::{Action, Job, LinkId, Replica, Votes};

/// How many unchecked votes a signer may have at one height, and how many more for each round.
/// A correct one casts two a round, and two on each abandoned branch.
const QUOTA: u32 = 8;
const QUOTA_PER_ROUND: u32 = 4;

impl Replica {
    pub(super) fn on_votes(&mut self, link: LinkId, votes: &Votes) -> Outcome {
        let (subject, now) = (votes.subject, self.now.moment);
        let height = subject.instance.height;
        let Some(sender) = self.peers.index(link) else { return Outcome::Done };
        if height > self.schedule.horizon() {
            return Outcome::TooEarly;
        }
        let seat = self.schedule.at(height).clone();
        let validators = seat.plan.validators();
        let kept = height >= self.floor() && self.schedule.knows(height);
        let floods = !self.params.broadcast.route_votes
            && seat.me.is_some_and(|me| seat.plan.mesh(me).contains(&sender));
        let quota = QUOTA.saturating_add(QUOTA_PER_ROUND.saturating_mul(self.consensus.round().0));
        let mut seen =
            self.votes.get(&subject).map(|tally| tally.signers.clone()).unwrap_or_default();
        let mut fresh: Vec<Signed> = Vec::new();
        for &(signer, signature) in &votes.signatures {
            // Only the chosen route counts. Otherwise any neighbour could forge every vote first.
            let routed = floods || signer == sender || self.routes.supplier(signer) == Some(link);
            if routed && validators.get(signer).is_some() && seen.insert(signer) {
                let news = self.attendance.hear(signer, height, now);
                if if kept { self.votes.admit(height, signer, quota) } else { news } {
                    fresh.push((signer, signature));
                }
            }
        }
        // Peers hold this node to account for a vote under its own name, and this one may be forged.
        let of_others = fresh.iter().filter(|(signer, _)| Some(*signer) != seat.me);
        self.pass_votes_on(link, subject, &of_others.copied().collect::<Vec<_>>());
        if kept {
            // The sender's slot may have been another validator's at that height.
            let seated = self.peers.link_to(&seat.plan, sender) == Some(link);
            self.count_votes(subject, seated.then_some(sender), votes, &fresh);
        }
        Outcome::Done
    }

    fn count_votes(
        &mut self,
        subject: Subject,
        sender: Option<ValidatorIndex>,
        votes: &Votes,
        fresh: &[Signed],
    ) {
        let seat = self.schedule.at(subject.instance.height);
        let tally = if fresh.is_empty() {
            self.votes.get_mut(&subject)
        } else {
            Some(self.votes.open(subject))
        };
        let Some(tally) = tally else { return };
        if let Some(sender) = sender
            && votes.signatures.iter().any(|(signer, _)| *signer == sender)
        {
            tally.first_hand.insert(sender);
        }
        for &(signer, signature) in fresh {
            tally.add_unchecked((signer, signature), seat.plan.validators().power(signer));
            if Some(signer) == sender {
                tally.answerable.insert(signer);
            }
        }
        if fresh.is_empty() {
            return;
        }
        // A vote under this node's key, or one that conflicts with another, matters if it is real.
        let trusted = || {
            fresh
                .iter()
                .map(|(signer, _)| *signer)
                .filter(|signer| !self.routes.suspects.contains_key(signer))
        };
        let rivals = self
            .votes
            .rivals(subject)
            .filter(|(_, rival)| trusted().any(|signer| rival.signers.contains(signer)));
        let mut doubtful: Vec<Subject> = rivals.map(|(rival, _)| *rival).collect();
        if !doubtful.is_empty() || trusted().any(|signer| Some(signer) == seat.me) {
            doubtful.push(subject);
        }
        for subject in doubtful {
            self.sift(subject);
        }
        self.seek_quorum(subject);
    }

    /// Has the sum of the votes checked, if they would make a quorum.
    pub(super) fn seek_quorum(&mut self, subject: Subject) {
        let (height, committed) = (subject.instance.height, self.committed());
        let validators = self.schedule.at(height).plan.validators();
        let Some(tally) = self.votes.get_mut(&subject) else { return };
        if tally.busy
            || tally.certified.is_some()
            || height <= committed
            || !validators.is_quorum(tally.power)
        {
            return;
        }
        let trusted =
            tally.unchecked.iter().filter(|(signer, _)| !self.routes.suspects.contains_key(signer));
        let unchecked: Vec<Signed> = trusted.copied().collect();
        let signers: Bitmap =
            tally.checked.iter().chain(&unchecked).map(|(signer, _)| *signer).collect();
        if validators.is_quorum(validators.power_of(&signers)) {
            tally.busy = true;
            let task = Task::Quorum { subject, checked: tally.checked.clone(), unchecked };
            self.verify(height, None, task);
        }
    }

    /// Has each unchecked vote on `subject` checked.
    pub(super) fn sift(&mut self, subject: Subject) {
        if let Some(tally) =
            self.votes.get_mut(&subject).filter(|tally| !tally.busy && !tally.unchecked.is_empty())
        {
            tally.busy = true;
            let task = Task::Sift { subject, unchecked: tally.unchecked.clone() };
            self.verify(subject.instance.height, None, task);
        }
    }

    pub(super) fn verify(&mut self, height: Height, voucher: Option<LinkId>, task: Task) {
        let (chain, plan) =
            (self.setup.genesis.chain_id.clone(), Arc::clone(&self.schedule.at(height).plan));
        self.act(Action::Verify(Job { chain, plan, voucher, task }));
    }
}
