//! The gossip that delivers votes when their routes fail.
//!
//! A node whose head has stood still for a while checks the votes that it holds, and tells a few
//! neighbours what it has. They fill the gaps with checked votes and certificates, and are to blame
//! if one is invalid. So votes reach every correct node as long as the correct nodes are connected.

use std::cmp::Reverse;
use std::sync::Arc;

use super::VoteKeeper;
use crate::chain::{Certificate, Certified, Height, Round, Subject, VoteKind};
use crate::protocol::blocks::Block;
use crate::protocol::budget::{Sender, cost};
use crate::protocol::context::{Chain, Context};
use crate::protocol::outbox::{Outbox, Signal, Wake};
use crate::protocol::time::millis;
use crate::protocol::verify::{Job, Signed, Task};
use crate::protocol::{Control, LinkId, Stalled, Votes};

/// How many neighbours are asked at a time.
const ASKED: usize = 3;

/// The most tallies that one stall has checked, and the most messages of each kind in one reply.
const MAX_TALLIES: usize = 8;

/// The most tallies that a request lists. Only faulty validators make this many.
const MAX_LISTED: usize = 256;

/// The earliest round whose votes a node in `round` collects. It needs none of the round before, but
/// may be the only way between nodes that do. Any further behind catch up by the votes of that one.
fn earliest_wanted(round: Round) -> Round {
    Round(round.0.saturating_sub(1))
}

impl VoteKeeper {
    /// The head has taken a step, so it is not stalled, unless it needs a block that it has not seen.
    pub fn restart_stall_timer(&self, cx: &Context, out: &mut Outbox) {
        let chain = &cx.chain;
        // The answer must be back before this node gives up on a proposal that only missed it.
        let awaits_proposal = cx.params().consensus.skip_silent_proposers
            && chain.consensus().opening().is_some_and(|it| it.instance == chain.head());
        let wait = chain.delivery_timeout() / if awaits_proposal { 3 } else { 1 };
        out.timers.reset(Wake::Stall, cx.now() + wait);
        self.hurry_if_header_is_missing(cx, out);
    }

    /// A proposer may have shown this node another block than the one that a quorum has voted for.
    pub fn hurry_if_header_is_missing(&self, cx: &Context, out: &mut Outbox) {
        if cx.chain.consensus().needed().is_some_and(|id| cx.blocks.get(&id).is_none()) {
            out.timers.arm(Wake::Stall, cx.now());
        }
    }

    /// `demand` is the transaction router's. `lacks_chunks` says whether a block's body is on its way.
    pub fn on_stall(
        &mut self,
        cx: &Context,
        demand: Height,
        lacks_chunks: impl Fn(&Block) -> bool,
        out: &mut Outbox,
    ) {
        let chain = &cx.chain;
        out.wake_after(Wake::Stall, chain.now(), chain.delivery_timeout());
        if !chain.is_member() || self.is_normal_wait(cx, demand, lacks_chunks) {
            return;
        }
        out.signal(Signal::Stalled);
        let open = self.book.of(chain.head());
        let open =
            open.filter(|(_, tally)| tally.certified.is_none() && !tally.unchecked.is_empty());
        let mut open: Vec<_> =
            open.map(|(subject, tally)| (Reverse(tally.power), *subject)).collect();
        open.sort_unstable();
        for (_, subject) in open.into_iter().take(MAX_TALLIES) {
            self.verify_each(chain, subject, out);
        }
        self.report_progress(chain, out);

        let links = self.whom_to_ask(cx, out);
        if let Some(needed) = chain.consensus().needed().filter(|id| cx.blocks.get(id).is_none()) {
            out.send_to_all(links.clone(), &Control::WantHeader(needed));
        }
        out.send_to_all(links, &Control::Stalled(Box::new(self.inventory(cx))));
    }

    /// Random neighbours, so that faulty ones cannot always be those asked. While the proposal is
    /// missing, one of them has voted for a block of this round, if any has.
    fn whom_to_ask(&self, cx: &Context, out: &mut Outbox) -> Vec<LinkId> {
        let (head, round) = (cx.chain.head(), cx.chain.round());
        let mut links = cx.peers.links_where(|it| it.is_validator() && it.is_responsive(cx.now()));
        out.rng.shuffle(&mut links);
        let has_voted = |link: &LinkId| {
            let tallies = self.book.of(head);
            let mut tallies = tallies.filter(|(it, _)| it.round == round && it.block.is_some());
            let voter = cx.peers.index(*link);
            voter.is_some_and(|voter| tallies.any(|(_, tally)| tally.first_hand.contains(voter)))
        };
        if cx.blocks.proposal(head, round).is_none()
            && let Some(at) = links.iter().position(has_voted)
        {
            links.swap(0, at);
        }
        links.truncate(ASKED);
        links
    }

    /// Whether the head only waits for an idle proposer's heartbeat, or for a body on its trees. Both
    /// waits end by the clock, so nothing that a peer sends can prolong them.
    fn is_normal_wait(
        &self,
        cx: &Context,
        demand: Height,
        lacks_chunks: impl Fn(&Block) -> bool,
    ) -> bool {
        let (chain, head, params) = (&cx.chain, cx.chain.head(), &cx.params().consensus);
        let block =
            cx.blocks.proposal(head, Round::FIRST).and_then(|it| cx.blocks.get(&it.header.id()));
        let Some(block) = block else {
            let longest = millis(params.heartbeat_ms) + chain.delivery_timeout();
            return chain.round() == Round::FIRST
                && demand < head.height
                && self.book.of(head).next().is_none()
                && chain.now() - chain.last_seen_at() < longest;
        };
        #[cfg(test)]
        if crate::planted::is(crate::planted::Bug::EndlessWaitForBody) {
            return chain.round() == Round::FIRST && lacks_chunks(block);
        }
        chain.round() == Round::FIRST
            && lacks_chunks(block)
            && chain.now() - block.seen_at() < millis(params.tree_timer_ms)
            && self.book.of(head).all(|(subject, _)| subject.block == Some(block.id()))
    }

    /// What this node holds at the head.
    fn inventory(&self, cx: &Context) -> Stalled {
        let (instance, round) = (cx.chain.head(), cx.chain.round());
        let tallies = || self.book.of(instance);
        let checked = tallies()
            .filter(|(it, tally)| it.round >= earliest_wanted(round) && !tally.checked.is_empty());
        let certified = tallies().filter(|(_, tally)| tally.certified.is_some());
        let certified: Vec<_> = certified.map(|(subject, _)| *subject).collect();
        Stalled {
            instance,
            round,
            has_proposal: cx.blocks.proposal(instance, round).is_some(),
            votes: checked
                .map(|(it, tally)| (*it, tally.checked_by.clone()))
                .take(MAX_LISTED)
                .collect(),
            certified: certified.into_iter().rev().take(MAX_LISTED).collect(),
        }
    }

    /// Sends a stalled peer what it lacks.
    pub fn on_stalled(
        &mut self,
        cx: &Context,
        from: &mut Sender,
        stalled: &Stalled,
        out: &mut Outbox,
    ) {
        let (link, instance) = (from.link, stalled.instance);
        let listed = stalled.votes.len().max(stalled.certified.len());
        if listed > MAX_LISTED || !from.affords(10 * cost::LOOKUP) {
            return;
        }
        if instance.height <= cx.chain.committed() {
            return out.signal(Signal::CommitWanted(link, instance.height));
        }
        self.stalled_peers.insert(link, (instance, cx.now() + 2 * cx.chain.delivery_timeout()));
        if let Some(proposal) = cx.blocks.proposal(instance, stalled.round)
            && !stalled.has_proposal
        {
            out.send(link, Control::Proposal(Arc::clone(proposal)));
        }
        for certificate in self.certificates_for(stalled) {
            out.send(link, Control::Certificate(certificate));
        }
        // At random, so that faulty validators' votes cannot always take the places.
        for votes in out.rng.choose_multiple(self.votes_for(stalled), MAX_TALLIES) {
            out.send(link, Control::CheckedVotes(Arc::new(votes)));
        }
    }

    /// A request stays open for a while, or a certificate would take one stall for each hop that it travels.
    pub(super) fn tell_stalled_peers(
        &self,
        chain: &Chain,
        certified: &Certified,
        out: &mut Outbox,
    ) {
        for (link, (instance, until)) in &self.stalled_peers {
            if *instance == certified.subject.instance && chain.now() < *until {
                out.send(*link, Control::Certificate(certified.certificate()));
            }
        }
    }

    /// Of still earlier rounds, only a certificate for a block still matters: it decides, or justifies a lock.
    fn certificates_for(&self, stalled: &Stalled) -> Vec<Arc<Certificate>> {
        let matters = |subject: &Subject| {
            subject.round >= earliest_wanted(stalled.round) || subject.block.is_some()
        };
        let tallies = self.book.of(stalled.instance);
        let lacking = tallies.filter(|(it, _)| matters(it) && !stalled.certified.contains(it));
        let mut certificates: Vec<_> = lacking
            .filter_map(|(_, tally)| Some(tally.certified.as_ref()?.certificate()))
            .collect();
        certificates.sort_by_key(|certificate| {
            let Subject { kind, block, round, .. } = certificate.subject;
            Reverse((kind == VoteKind::Precommit && block.is_some(), round))
        });
        certificates.truncate(MAX_TALLIES);
        certificates
    }

    fn votes_for(&self, stalled: &Stalled) -> impl Iterator<Item = Votes> {
        let open = self.book.of(stalled.instance).filter(|(subject, tally)| {
            subject.round >= earliest_wanted(stalled.round)
                && tally.certified.is_none()
                && !stalled.certified.contains(subject)
        });
        open.filter_map(|(subject, tally)| {
            let held = stalled.votes.iter().find(|(listed, _)| listed == subject);
            let lacks =
                |(signer, _): &&Signed| held.is_none_or(|(_, held)| !held.contains(*signer));
            let signatures: Vec<Signed> = tally.checked.iter().filter(lacks).copied().collect();
            (!signatures.is_empty()).then_some(Votes { subject: *subject, signatures })
        })
    }

    pub fn on_certificate(
        &self,
        chain: &Chain,
        from: &mut Sender,
        certificate: &Arc<Certificate>,
        out: &mut Outbox,
    ) {
        if self.is_wanted(chain, &certificate.subject) && from.affords(cost::PAIRING_CHECK) {
            let task = Task::Certificate { certificate: Arc::clone(certificate), header: None };
            out.act(Job::action(chain, Some(from.link), task));
        }
    }

    pub fn on_checked_votes(
        &self,
        chain: &Chain,
        from: &mut Sender,
        votes: &Votes,
        out: &mut Outbox,
    ) {
        let subject = votes.subject;
        if !self.is_wanted(chain, &subject) {
            return;
        }
        let mut seen = self.book.get(&subject).map(|it| it.checked_by.clone()).unwrap_or_default();
        let is_new = |(signer, _): &&Signed| {
            chain.epoch().plan.validators().get(*signer).is_some()
                && seen.insert(*signer)
                && self.has_room_for(chain, subject, *signer)
        };
        let unchecked: Vec<Signed> = votes.signatures.iter().filter(is_new).copied().collect();
        if !unchecked.is_empty()
            && from.affords(cost::PAIRING_CHECK + cost::WEIGHTED_VOTE * unchecked.len() as u64)
        {
            out.act(Job::action(chain, Some(from.link), Task::Each { subject, unchecked }));
        }
    }

    /// Whether `subject` is about the head, and has no certificate here yet.
    fn is_wanted(&self, chain: &Chain, subject: &Subject) -> bool {
        subject.instance == chain.head()
            && subject.instance.height <= chain.horizon()
            && self.certified(subject).is_none()
    }
}
