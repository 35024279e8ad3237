//! The hooks of a hunt: adversaries alter faulty hosts' messages, and checkers see what correct
//! hosts do.

use std::collections::BTreeSet;
use std::fmt;
use std::time::Duration;

use super::adversary::{Coalition, FaultyHost};
use super::checker::{self, Checker, Seen, Violation};
use super::schedule::Schedule;
use super::selective_drops::SelectiveDrops;
use super::state::RunState;
use super::trace::Trace;
use crate::chain::{BatchId, BlockId, MockVerifier, Round, Verifier};
use crate::protocol::{Action, Control, Event, Executed, Message};
use crate::sim::{Committed, Crash, Hooks, HostId, Outbox, SnapshotState};

pub struct Harness<'a> {
    pub state: RunState,
    pub drops: Option<SelectiveDrops>,
    /// The first of each checker.
    pub violations: Vec<Violation>,
    checkers: Vec<Box<dyn Checker>>,
    /// By host.
    faulty: Vec<Option<FaultyHost>>,
    coalition: Coalition,
    /// The proposals that each host has sent, its own or not.
    sent: BTreeSet<(HostId, BlockId, Round, Option<Round>)>,
    trace: Option<Trace<'a>>,
}

impl<'a> Harness<'a> {
    pub fn new(
        schedule: &Schedule,
        fault_free_wait: Option<Duration>,
        trace: Option<Trace<'a>>,
    ) -> Self {
        let network = &schedule.network;
        let faulty = |host| FaultyHost::new(network, host, schedule.seed);
        Self {
            state: RunState::new(schedule),
            drops: None,
            violations: Vec::new(),
            checkers: checker::all(schedule, fault_free_wait),
            faulty: (0..network.hosts.len()).map(faulty).collect(),
            coalition: Coalition::default(),
            sent: BTreeSet::new(),
            trace,
        }
    }

    pub fn note(&mut self, now: Duration, line: fmt::Arguments) {
        if let Some(trace) = &mut self.trace {
            trace.note(now, line);
        }
    }

    pub fn fail(&mut self, now: Duration, checker: &'static str, complaint: String) {
        if self.violations.iter().all(|violation| violation.checker != checker) {
            self.note(now, format_args!("VIOLATION of {checker}: {complaint}"));
            self.violations.push(Violation { checker, at_ms: now.as_millis() as u64, complaint });
        }
    }

    /// Shows the checkers what `host` did, if it is correct.
    pub fn show(&mut self, now: Duration, host: HostId, seen: Seen) {
        if self.state.correct[host.0] {
            self.show_any(now, host, seen);
        }
    }

    /// A batch counts wherever it went in, as a faulty host may propose it too.
    pub fn accept(&mut self, now: Duration, host: HostId, batch: BatchId) {
        self.state.waits.accept(now, host, batch);
        self.show_any(now, host, Seen::Accepted(batch));
    }

    fn show_any(&mut self, now: Duration, host: HostId, seen: Seen) {
        self.state.now = now;
        for at in 0..self.checkers.len() {
            if let Err(complaint) = self.checkers[at].observe(&self.state, host, seen) {
                self.fail(now, self.checkers[at].name(), format!("host {} {complaint}", host.0));
            }
        }
    }

    pub fn check_limits(&mut self, now: Duration) {
        self.state.now = now;
        for at in 0..self.checkers.len() {
            if let Err(complaint) = self.checkers[at].check_limits(&self.state) {
                self.fail(now, self.checkers[at].name(), complaint);
            }
        }
    }

    /// What each checker still waits for in this phase.
    pub fn awaited(&self) -> Vec<(&'static str, String)> {
        let checkers = self.checkers.iter();
        checkers
            .filter_map(|checker| Some((checker.name(), checker.awaits(&self.state)?)))
            .collect()
    }

    /// Finds the signatures of `host` itself that leave it for the first time. It may also pass on
    /// forgeries under its own name, which are not its doing.
    fn watch_signatures(&mut self, now: Duration, host: HostId, control: &Control) {
        let (id, state) = (self.state.ids[host.0], &mut self.state);
        match control {
            Control::Votes(votes) | Control::CheckedVotes(votes) => {
                let subject = &votes.subject;
                let validators = state.plan(subject.instance.height).validators();
                let signed = votes.signatures.iter().any(|(signer, signature)| {
                    validators.get(*signer).is_some_and(|validator| {
                        validator.id == id
                            && state.voters.get(subject).is_none_or(|by| !by.contains(&host))
                            && MockVerifier.check_aggregate(
                                &[validator.vote_key],
                                &subject.signed_bytes(&state.genesis.chain_id),
                                signature,
                            )
                    })
                });
                if signed {
                    state.voters.entry(*subject).or_default().push(host);
                    self.show(now, host, Seen::Voted(subject));
                }
            }
            Control::Proposal(proposal) => {
                let claim = proposal.claim();
                let message = || claim.signed_bytes(&state.genesis.chain_id);
                if self.sent.insert((host, claim.block, claim.round, claim.valid_round))
                    && MockVerifier.check_identity(&id, &message(), &proposal.signature)
                {
                    self.show(now, host, Seen::Proposed(&claim));
                }
            }
            // A sum can carry a vote that never left by itself, because the host had no link then.
            Control::Certificate(certificate) | Control::Commit { certificate, .. } => {
                let subject = &certificate.subject;
                let index = state.index(host, subject.instance.height);
                let voters = state.voters.entry(*subject).or_default();
                if index.is_some_and(|index| certificate.signers.contains(index))
                    && !voters.contains(&host)
                {
                    voters.push(host);
                    self.show(now, host, Seen::Voted(subject));
                }
            }
            _ => {}
        }
    }
}

impl Hooks for Harness<'_> {
    fn on_event(&mut self, now: Duration, host: HostId, event: &Event) {
        if !matches!(event, Event::Received { .. } | Event::Timeout) {
            self.show(now, host, Seen::Event(event));
        }
    }

    fn on_action(&mut self, now: Duration, host: HostId, action: &Action) {
        if !matches!(action, Action::Send { .. }) {
            if let Some(trace) = &mut self.trace {
                trace.action(now, host, action);
            }
            self.show(now, host, Seen::Action(action));
        }
        if let Action::Stranded = action {
            self.show(now, host, Seen::Crashed(Crash::Kill));
        }
    }

    fn on_restored(&mut self, now: Duration, host: HostId, restored: &SnapshotState) {
        let height = restored.last.height;
        self.note(now, format_args!("host {} restores the snapshot of {height}", host.0));
        self.show(now, host, Seen::Restored(restored));
        if self.state.correct[host.0] {
            self.state.executed[host.0] = height;
        }
    }

    fn on_executed(&mut self, now: Duration, host: HostId, block: &Committed, executed: &Executed) {
        if self.state.correct[host.0] {
            self.show(now, host, Seen::Executed(block, executed));
            self.state.count_execution(host, block, executed);
        }
    }

    fn on_send(
        &mut self,
        from: HostId,
        to: HostId,
        mut message: Message,
        outbox: &mut Outbox,
    ) -> Option<Message> {
        let now = outbox.now();
        if let Message::Forward { deadline: None, batch } = &message {
            self.show_any(now, from, Seen::HandedOver(batch.id()));
        }
        match (&mut self.faulty[from.0], &message) {
            (Some(faulty), _) => {
                message = faulty.tamper(&self.state, &mut self.coalition, to, message, outbox)?
            }
            (None, Message::Control(control)) => self.watch_signatures(now, from, control),
            (None, _) => {}
        }
        if let Some(drops) = &self.drops {
            message = drops.filter(now, to, message)?;
        }
        if let Some(trace) = &mut self.trace {
            trace.message(now, from, to, &message);
        }
        Some(message)
    }

    fn on_oversized_frame(&mut self, now: Duration, host: HostId, sender: HostId, bytes: usize) {
        self.note(now, format_args!("host {} refuses {bytes} bytes from {}", host.0, sender.0));
        self.show(now, host, Seen::OversizedFrame { sender, bytes });
    }

    fn ignores(&self, host: HostId, message: &Message) -> bool {
        self.faulty[host.0].as_ref().is_some_and(|faulty| faulty.ignores(message))
    }
}
