//! Carrying out what consensus decides: signing votes, and running its timers.

use std::time::Duration;

use crate::chain::{InstanceId, Record, Round, Subject, Vote, VoteKind};
use crate::protocol::consensus::{Fact, Output, Timer};
use crate::protocol::state::signing::Unsent;
use crate::protocol::state::timers::Wake;
use crate::protocol::time::millis;
use crate::protocol::{Action, Notice, Replica, StorageAction};

impl Replica {
    pub(in crate::protocol) fn advance_consensus(&mut self) {
        let mut outputs = Vec::new();
        self.consensus.advance(self.schedule.horizon(), &mut outputs);
        let mut committed = false;
        for output in outputs {
            match output {
                Output::Vote(subject) => self.sign_vote(subject),
                Output::StartTimer { instance, round, timer } => {
                    self.start_timer(instance, round, timer)
                }
                Output::Commit { instance, round, block } => {
                    committed = true;
                    self.commit(Subject {
                        instance,
                        round,
                        kind: VoteKind::Precommit,
                        block: Some(block),
                    });
                }
            }
        }
        if committed {
            self.after_commits();
        }
    }

    /// Δ grows by half its first value with each round, so it passes any real delay in the end.
    pub(super) fn two_deltas(&self, round: Round) -> Duration {
        millis(self.params.consensus.delta_ms).saturating_mul(round.0.saturating_add(2))
    }

    fn duration(&self, round: Round, timer: Timer) -> Duration {
        let (params, two_deltas) = (&self.params.consensus, self.two_deltas(round));
        let heartbeat =
            if round == Round::FIRST { millis(params.heartbeat_ms) } else { Duration::ZERO };
        match timer {
            Timer::Tree => millis(params.tree_timer_ms),
            // The proposer may have had to wait out the last height's tree timer, and may idle.
            Timer::Propose => two_deltas + millis(params.tree_timer_ms) + heartbeat,
            Timer::Prevote | Timer::Precommit => two_deltas,
        }
    }

    fn start_timer(&mut self, instance: InstanceId, round: Round, timer: Timer) {
        self.arm(Wake::Round { instance, round, timer }, self.duration(round, timer));
        if timer != Timer::Tree || instance != self.consensus.head() {
            return;
        }
        self.timers.reset(Wake::Stall, self.now.moment + self.patience());
        self.unblocked = true;
        if round > Round::FIRST {
            self.notice(Notice::RoundFailed { height: instance.height, round });
        }
        self.watch_proposer();
    }

    pub(super) fn on_round_timer(&mut self, instance: InstanceId, round: Round, timer: Timer) {
        if timer == Timer::Tree {
            self.end_tree_phase(instance, round);
        }
        self.learn(instance, Fact::Expired { round, timer });
    }

    fn sign_vote(&mut self, subject: Subject) {
        let height = subject.instance.height;
        let Some(signer) = self.schedule.at(height).me.filter(|_| self.signing.may_sign(height))
        else {
            return;
        };
        let signature =
            self.setup.signer.sign_vote(&subject.signed_bytes(&self.setup.genesis.chain_id));
        let vote = Vote { subject, signer, signature };
        let locks = subject.kind == VoteKind::Precommit && subject.block.is_some();
        let record = match self
            .votes
            .certified(&Subject { kind: VoteKind::Prevote, ..subject })
            .filter(|_| locks)
        {
            Some(prevotes) => Record::Lock { precommit: vote, prevotes: prevotes.certificate() },
            None => Record::Vote(vote),
        };
        self.signing.votes.insert(subject, signature);
        self.signing.unsent.push_back(Unsent::Vote(vote));
        self.act(Action::Storage(StorageAction::Record(record)));
        #[cfg(test)]
        if crate::planted::is(crate::planted::Bug::HastyVote) {
            self.cast(vote);
        }
        if subject.instance == self.consensus.head() {
            self.timers.reset(Wake::Stall, self.now.moment + self.patience());
        }
    }

    /// A signature enters this node's own tables only now, so nothing can pass it on too soon.
    pub(in crate::protocol) fn on_recorded(&mut self, count: usize) {
        for _ in 0..count {
            match self.signing.unsent.pop_front() {
                Some(Unsent::Vote(vote)) => self.cast(vote),
                Some(Unsent::Proposal(proposal, body)) => self.publish(&proposal, body),
                None => return,
            }
        }
    }

    pub(super) fn cast(&mut self, vote: Vote) {
        self.broadcast_vote(&vote);
        if vote.subject.instance.height >= self.floor() {
            self.count_checked(vote);
            self.seek_quorum(vote.subject);
        }
    }
}
