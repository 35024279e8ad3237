//! The gossip that delivers votes when their short cut fails.
//!
//! A node whose head has stood still for a while checks the votes that it holds, and tells a few
//! neighbours what it has. They fill the gaps with checked votes and certificates, which they answer
//! for. So votes reach every correct node as long as the correct nodes are connected.

use std::cmp::Reverse;
use std::sync::Arc;

use super::cost;
use crate::chain::{Certificate, Round, Subject, VoteKind};
use crate::protocol::state::blocks::Phase;
use crate::protocol::state::timers::Wake;
use crate::protocol::time::millis;
use crate::protocol::verify::{Signed, Task};
use crate::protocol::{Control, LinkId, Replica, Stalled, Votes};

/// How many neighbours are asked at a time.
const ASKED: usize = 3;

/// The most tallies that one stall has checked, and the most messages of each kind in one reply.
const MAX_TALLIES: usize = 8;

/// The most tallies that a request lists. Only faulty validators make this many.
const MAX_LISTED: usize = 256;

impl Replica {
    pub(super) fn on_stall(&mut self) {
        self.arm(Wake::Stall, self.patience());
        if !self.is_member() || self.is_waiting_as_usual() {
            return;
        }
        let (instance, round) = (self.consensus.head(), self.consensus.round());
        let open = self
            .votes
            .of(instance)
            .filter(|(_, tally)| tally.certified.is_none() && !tally.unchecked.is_empty());
        let mut open: Vec<_> =
            open.map(|(subject, tally)| (Reverse(tally.power), *subject)).collect();
        open.sort_unstable();
        for (_, subject) in open.into_iter().take(MAX_TALLIES) {
            self.sift(subject);
        }
        self.review_progress();

        let listed = self
            .votes
            .of(instance)
            .filter(|(subject, tally)| subject.round >= round && !tally.checked.is_empty());
        let certified: Vec<_> = self
            .votes
            .of(instance)
            .filter(|(_, tally)| tally.certified.is_some())
            .map(|(s, _)| *s)
            .collect();
        let stalled = Stalled {
            instance,
            round,
            has_proposal: self.proposals.contains_key(&(instance, round)),
            votes: listed
                .map(|(subject, tally)| (*subject, tally.checked_by.clone()))
                .take(MAX_LISTED)
                .collect(),
            certified: certified.into_iter().rev().take(MAX_LISTED).collect(),
        };
        let now = self.now.moment;
        let links = self.peers.links_where(|peer| peer.index.is_some() && peer.is_responsive(now));
        let links = self.rng.choose_multiple(links, ASKED);
        if let Some(needed) =
            self.consensus.needed().filter(|needed| self.blocks.get(needed).is_none())
        {
            self.send_to_all(links.clone(), &Control::WantHeader(needed));
        }
        self.send_to_all(links, &Control::Stalled(Box::new(stalled)));
    }

    /// Whether the head only waits for an idle proposer's heartbeat, or for a body on its tree.
    fn is_waiting_as_usual(&self) -> bool {
        let (head, round) = (self.consensus.head(), self.consensus.round());
        let proposed = self
            .proposals
            .get(&(head, round))
            .and_then(|proposal| self.blocks.get(&proposal.header.id()));
        let idle_for = self.now.moment - self.last_seen_at;
        let as_usual = proposed.map_or_else(
            || {
                self.votes.of(head).next().is_none()
                    && idle_for < millis(self.params.consensus.heartbeat_ms) + self.patience()
            },
            |block| block.lacks_chunks() && block.phase == Phase::Tree,
        );
        as_usual && round == Round::FIRST
    }

    pub(super) fn on_stalled(&mut self, link: LinkId, stalled: &Stalled) {
        let (instance, round) = (stalled.instance, stalled.round);
        let listed = stalled.votes.len().max(stalled.certified.len());
        if listed > MAX_LISTED || !self.affords(link, 10 * cost::LOOKUP) {
            return;
        }
        if instance.height <= self.committed() {
            return self.on_want_commit(link, instance.height);
        }
        let proposal = self.proposals.get(&(instance, round));
        let mut replies: Vec<Control> = proposal
            .filter(|_| !stalled.has_proposal)
            .cloned()
            .map(Control::Proposal)
            .into_iter()
            .collect();
        replies.extend(self.certificates_for(stalled).into_iter().map(Control::Certificate));
        replies.extend(
            self.votes_for(stalled).into_iter().map(|votes| Control::CheckedVotes(Arc::new(votes))),
        );
        for reply in replies {
            self.send(link, reply);
        }
    }

    /// Of earlier rounds, only a certificate for a block still matters: it decides, or justifies a lock.
    fn certificates_for(&self, stalled: &Stalled) -> Vec<Arc<Certificate>> {
        let matters = |subject: &Subject| subject.round >= stalled.round || subject.block.is_some();
        let lacking = self
            .votes
            .of(stalled.instance)
            .filter(|(subject, _)| matters(subject) && !stalled.certified.contains(subject));
        let mut certificates: Vec<_> = lacking
            .filter_map(|(_, tally)| Some(tally.certified.as_ref()?.certificate()))
            .collect();
        certificates.sort_by_key(|c| {
            Reverse((
                c.subject.kind == VoteKind::Precommit && c.subject.block.is_some(),
                c.subject.round,
            ))
        });
        certificates.truncate(MAX_TALLIES);
        certificates
    }

    fn votes_for(&mut self, stalled: &Stalled) -> Vec<Votes> {
        let open = self.votes.of(stalled.instance).filter(|(subject, tally)| {
            subject.round >= stalled.round
                && tally.certified.is_none()
                && !stalled.certified.contains(subject)
        });
        let lacking = open.filter_map(|(subject, tally)| {
            let held = stalled
                .votes
                .iter()
                .find(|(listed, _)| listed == subject)
                .map(|(_, signers)| signers);
            let lacks = |(signer, _): &&Signed| held.is_none_or(|held| !held.contains(*signer));
            let signatures: Vec<Signed> = tally.checked.iter().filter(lacks).copied().collect();
            (!signatures.is_empty()).then_some(Votes { subject: *subject, signatures })
        });
        // At random, so that faulty validators' votes cannot always take the places.
        self.rng.choose_multiple(lacking, MAX_TALLIES)
    }

    pub(super) fn on_certificate(&mut self, link: LinkId, certificate: &Arc<Certificate>) {
        let subject = certificate.subject;
        if self.is_about_the_head(&subject) && self.affords(link, cost::PAIRING_CHECK) {
            let task = Task::Certificate { certificate: Arc::clone(certificate), header: None };
            self.verify(subject.instance.height, Some(link), task);
        }
    }

    pub(super) fn on_checked_votes(&mut self, link: LinkId, votes: &Votes) {
        let subject = votes.subject;
        if !self.is_about_the_head(&subject) {
            return;
        }
        let mut seen =
            self.votes.get(&subject).map(|tally| tally.checked_by.clone()).unwrap_or_default();
        let validators = self.seat().plan.validators();
        let news = |(signer, _): &&Signed| {
            validators.get(*signer).is_some()
                && seen.insert(*signer)
                && self.has_room_for(subject, *signer)
        };
        let unchecked: Vec<Signed> = votes.signatures.iter().filter(news).copied().collect();
        if !unchecked.is_empty()
            && self
                .affords(link, cost::PAIRING_CHECK + cost::WEIGHTED_VOTE * unchecked.len() as u64)
        {
            self.verify(subject.instance.height, Some(link), Task::Sift { subject, unchecked });
        }
    }

    fn is_about_the_head(&self, subject: &Subject) -> bool {
        subject.instance == self.consensus.head()
            && subject.instance.height <= self.schedule.horizon()
            && self.votes.certified(subject).is_none()
    }
}
