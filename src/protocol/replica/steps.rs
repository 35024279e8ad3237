//! Carrying out what consensus and the proposer decide: votes, commits and proposals.

use std::sync::Arc;

use super::Replica;
use crate::chain::{Subject, VoteKind};
use crate::protocol::consensus::Output;

use crate::protocol::outbox::{Signal, Wake};
use crate::protocol::peers::STATUS_PERIOD;
use crate::protocol::proposer::{Sources, Step};
use crate::protocol::{Action, BodyAction, Notice, StorageAction};

impl Replica {
    /// Votes, commits, proposes and forwards whatever has become possible.
    pub(super) fn step(&mut self) {
        if let Some(wait) = self.cx.chain.time_to_launch() {
            // No round starts, so none fails. The wall clock may step meanwhile.
            return self.out.wake_after(Wake::Propose, self.cx.now(), wait.min(STATUS_PERIOD));
        }
        self.advance_consensus();
        self.skip_unfit_proposer();
        self.transactions.seal(&self.cx, &mut self.out);
        self.propose();
        self.drain();
        let Self { cx, out, transactions, .. } = self;
        if cx.chain.epoch().me.is_some() {
            transactions.forward(cx, self.proposer.next_open_turn(cx, &self.signing), out);
        } else if transactions.waiting_bytes() > 0 && !self.sync.is_far_behind(cx) {
            transactions.hand_over(cx, out);
        }
        self.drain();
    }

    fn advance_consensus(&mut self) {
        let head = self.cx.chain.head();
        for output in self.cx.chain.advance() {
            match output {
                Output::Vote(subject) => self.vote(subject),
                Output::StartTimer { instance, round, timer } => {
                    self.timeouts.start(&self.cx, instance, round, timer, &mut self.out)
                }
                Output::Commit { instance, round, block } => self.commit(Subject {
                    instance,
                    round,
                    kind: VoteKind::Precommit,
                    block: Some(block),
                }),
            }
            self.drain();
        }
        if self.cx.chain.head() != head {
            self.out.signal(Signal::HeadAdvanced);
            self.drain();
        }
    }

    pub(super) fn watch_proposal(&mut self) {
        let Self { cx, out, disseminator, .. } = self;
        self.timeouts.watch(cx, self.votes.attendance(), disseminator, &self.complaints, out);
    }

    pub(super) fn skip_overdue_proposal(&mut self) {
        let Self { cx, out, disseminator, .. } = self;
        self.timeouts.give_up(cx, self.votes.attendance(), disseminator, &self.complaints, out);
    }

    fn skip_unfit_proposer(&mut self) {
        let Self { cx, out, votes, capacity, .. } = self;
        self.timeouts.skip_unfit(cx, votes.attendance(), capacity, &self.complaints, out);
        self.drain();
    }

    fn vote(&mut self, subject: Subject) {
        let Self { cx, out, votes, .. } = self;
        let prevotes = votes.certified(&Subject { kind: VoteKind::Prevote, ..subject });
        let signed =
            self.signing.sign_vote(&cx.chain, subject, prevotes.map(|it| it.certificate()), out);
        if signed && subject.instance == cx.chain.head() {
            votes.restart_stall_timer(cx, out);
        } else if subject.kind == VoteKind::Precommit && subject.block.is_none() {
            out.signal(Signal::RoundEntered);
        }
    }

    /// `precommits` is what the quorum signed.
    fn commit(&mut self, precommits: Subject) {
        let Self { cx, out, votes, disseminator, .. } = self;
        let block = precommits.block.and_then(|id| cx.blocks.get(&id));
        let (Some(block), Some(body), Some(certificate)) =
            (block, block.and_then(|it| it.body().cloned()), votes.certified(&precommits).cloned())
        else {
            // Going on would leave a gap in the chain.
            unreachable!("a block and its certificate are kept until their height is decided");
        };
        let (header, height) = (Arc::clone(block.header()), block.height());
        if let Some(Err(halt)) = cx.chain.trust().map(|trust| trust.check(&header)) {
            // No action after this one is carried out, so the block is not stored as committed.
            out.act(Action::Halt(halt));
        }
        self.timeouts.on_commit(cx, &header, block.seen_at());
        if header.version > cx.chain.rules() {
            out.notice(Notice::NewRules { height, version: header.version });
        }
        cx.chain.on_commit(Arc::clone(&header), block.seen_at());

        if block.proposal().is_some() {
            cx.pace.on_commit(&cx.chain, block.seen_at(), header.body_bytes);
        }
        let orphans = cx.blocks.on_commit(&cx.chain, &header, out);
        self.transactions.on_commit(cx, height, &body, &orphans);
        self.operations.on_commit(&header);
        disseminator.on_commit(cx, votes, &header);
        votes.on_commit(&cx.chain);
        out.counters.committed_bytes += u64::from(header.body_bytes);
        if !Arc::ptr_eq(&cx.chain.epoch_at(height).plan, &cx.chain.epoch_at(height.next()).plan) {
            self.on_new_view();
        }
        self.out.act(Action::Storage(StorageAction::Commit { header, certificate, body }));
    }

    fn propose(&mut self) {
        let Self {
            cx,
            out,
            signing,
            votes,
            transactions,
            operations,
            timeouts,
            capacity,
            complaints,
            ..
        } = self;
        let sources =
            Sources { signing, votes, transactions, operations, timeouts, capacity, complaints };
        match self.proposer.poll(cx, sources, out) {
            None => {}
            Some(Step::Resend(proposal)) => out.signal(Signal::ProposalReleased(proposal, None)),
            Some(Step::Repropose { header, round, prevotes }) => {
                signing.sign_proposal(&cx.chain, header, round, Some(prevotes), None, out)
            }
            Some(Step::Propose { header, round, body }) => {
                transactions.on_built(cx, Some(header.id()), &body);
                signing.sign_proposal(&cx.chain, header, round, None, Some(body), out);
            }
            Some(Step::Discard(body)) => transactions.on_built(cx, None, &body),
            Some(Step::Build { ticket, height, round, time_ms, max_bytes }) => {
                let batches = transactions.fill_block(cx, height, round, max_bytes, out);
                out.act(Action::Body(BodyAction::Build { ticket, height, time_ms, batches }));
            }
        }
    }
}
