//! The hooks of a hunt: adversaries get their say, and checkers see what correct hosts do.

use std::collections::BTreeSet;
use std::fmt;
use std::time::Duration;

use super::adversary::Byzantine;
use super::checker::{self, Checker, Seen, Violation};
use super::fog::Fog;
use super::scene::Scene;
use super::schedule::Schedule;
use crate::chain::{BatchId, BlockId, MockVerifier, Record, Round, Verifier};
use crate::protocol::{Action, Control, Event, Executed, Message, Notice, StorageAction};
use crate::sim::{Committed, Hooks, HostId, Outbox};

/// Where a replay tells its story, line by line.
pub struct Trace<'a> {
    pub write: &'a mut dyn FnMut(fmt::Arguments),
    /// Whether to list every message too.
    pub messages: bool,
}

pub struct Stage<'a> {
    pub scene: Scene,
    pub fog: Option<Fog>,
    /// The first of each checker.
    pub violations: Vec<Violation>,
    checkers: Vec<Box<dyn Checker>>,
    /// By host.
    byzantine: Vec<Option<Byzantine>>,
    /// The proposals that each host has sent, its own or not.
    sent: BTreeSet<(HostId, BlockId, Round, Option<Round>)>,
    trace: Option<Trace<'a>>,
}

impl<'a> Stage<'a> {
    pub fn new(schedule: &Schedule, trace: Option<Trace<'a>>) -> Self {
        let network = &schedule.network;
        let byzantine = |host| Byzantine::new(network, host, schedule.seed);
        Self {
            scene: Scene::new(network),
            fog: None,
            violations: Vec::new(),
            checkers: checker::all(),
            byzantine: (0..network.hosts.len()).map(byzantine).collect(),
            sent: BTreeSet::new(),
            trace,
        }
    }

    pub fn note(&mut self, now: Duration, line: fmt::Arguments) {
        if let Some(trace) = &mut self.trace {
            (trace.write)(format_args!("{:10.6} {line}", now.as_secs_f64()));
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
        if self.scene.correct[host.0] {
            self.tell(now, host, seen);
        }
    }

    /// A batch counts wherever it went in, as a faulty host may propose it too.
    pub fn accept(&mut self, now: Duration, host: HostId, batch: BatchId) {
        self.tell(now, host, Seen::Accepted(batch));
    }

    fn tell(&mut self, now: Duration, host: HostId, seen: Seen) {
        self.scene.now = now;
        for at in 0..self.checkers.len() {
            if let Err(complaint) = self.checkers[at].observe(&self.scene, host, seen) {
                self.fail(now, self.checkers[at].name(), format!("host {} {complaint}", host.0));
            }
        }
    }

    /// What each checker still waits for in this phase.
    pub fn awaited(&self) -> Vec<(&'static str, String)> {
        let checkers = self.checkers.iter();
        checkers
            .filter_map(|checker| Some((checker.name(), checker.awaits(&self.scene)?)))
            .collect()
    }

    /// Finds the signatures of `host` itself that leave it for the first time. It may also pass on
    /// forgeries under its own name, which are not its doing.
    fn watch_signatures(&mut self, now: Duration, host: HostId, control: &Control) {
        let (id, scene) = (self.scene.ids[host.0], &mut self.scene);
        match control {
            Control::Votes(votes) | Control::CheckedVotes(votes) => {
                let subject = &votes.subject;
                let validators = scene.plan(subject.instance.height).validators();
                let signed = votes.signatures.iter().any(|(signer, signature)| {
                    validators.get(*signer).is_some_and(|validator| {
                        validator.id == id
                            && scene.voters.get(subject).is_none_or(|by| !by.contains(&host))
                            && MockVerifier.check_aggregate(
                                &[validator.vote_key],
                                &subject.signed_bytes(&scene.genesis.chain_id),
                                signature,
                            )
                    })
                });
                if signed {
                    scene.voters.entry(*subject).or_default().push(host);
                    self.show(now, host, Seen::Voted(subject));
                }
            }
            Control::Proposal(proposal) => {
                let claim = proposal.claim();
                let message = || claim.signed_bytes(&scene.genesis.chain_id);
                if self.sent.insert((host, claim.block, claim.round, claim.valid_round))
                    && MockVerifier.check_identity(&id, &message(), &proposal.signature)
                {
                    self.show(now, host, Seen::Proposed(&claim));
                }
            }
            // A sum can carry a vote that never left by itself, for want of a link at the time.
            Control::Certificate(certificate) | Control::Commit { certificate, .. } => {
                let subject = &certificate.subject;
                let index = scene.index(host, subject.instance.height);
                let voters = scene.voters.entry(*subject).or_default();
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

    fn narrate(&mut self, now: Duration, host: HostId, action: &Action) {
        let line = match action {
            Action::Storage(StorageAction::Record(Record::Proposal(proposal))) => {
                format!("signs {:?}", proposal.claim())
            }
            Action::Storage(StorageAction::Record(
                Record::Vote(vote) | Record::Lock { precommit: vote, .. },
            )) => {
                format!("signs {:?}", vote.subject)
            }
            Action::Storage(StorageAction::Store { header, .. }) => {
                format!("holds {:?} at {}", header.id(), header.height)
            }
            Action::Storage(StorageAction::Commit { header, body, .. }) => {
                let batches = body.batch_ids().len();
                format!("commits {:?} at {}, with {batches} batches", header.id(), header.height)
            }
            Action::Notice(
                Notice::Stage { .. } | Notice::Proposed { .. } | Notice::Pushed { .. },
            ) => return,
            Action::Disconnect { .. } | Action::Halt(_) | Action::Notice(_) => {
                format!("{action:?}")
            }
            _ => return,
        };
        self.note(now, format_args!("host {} {line}", host.0));
    }

    fn narrate_message(&mut self, now: Duration, from: HostId, to: HostId, message: &Message) {
        let line = match message {
            Message::Control(Control::Proposal(proposal)) => format!("{:?}", proposal.claim()),
            Message::Control(control) => format!("{control:?}"),
            Message::Chunk(chunk) => format!("chunk {} of {:?}", chunk.index, chunk.block),
            Message::Forward { deadline, batch } => {
                format!("batch {} until {deadline:?}", batch.id())
            }
        };
        self.note(now, format_args!("  {} > {} {line}", from.0, to.0));
    }
}

impl Hooks for Stage<'_> {
    fn on_event(&mut self, now: Duration, host: HostId, event: &Event) {
        if !matches!(event, Event::Received { .. } | Event::Timeout) {
            self.show(now, host, Seen::Event(event));
        }
    }

    fn on_action(&mut self, now: Duration, host: HostId, action: &Action) {
        if !matches!(action, Action::Send { .. }) {
            if self.trace.is_some() {
                self.narrate(now, host, action);
            }
            self.show(now, host, Seen::Action(action));
        }
    }

    fn on_executed(&mut self, now: Duration, host: HostId, block: &Committed, executed: &Executed) {
        if self.scene.correct[host.0] {
            self.show(now, host, Seen::Executed(block, executed));
            self.scene.count_execution(host, executed);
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
            self.tell(now, from, Seen::HandedOver(batch.id()));
        }
        match (&mut self.byzantine[from.0], &message) {
            (Some(byzantine), _) => message = byzantine.tamper(&self.scene, to, message, outbox)?,
            (None, Message::Control(control)) => self.watch_signatures(now, from, control),
            (None, _) => {}
        }
        if let Some(fog) = &self.fog {
            message = fog.filter(now, to, message)?;
        }
        if self.trace.as_ref().is_some_and(|trace| trace.messages) {
            self.narrate_message(now, from, to, &message);
        }
        Some(message)
    }

    fn ignores(&self, host: HostId, message: &Message) -> bool {
        self.byzantine[host.0].as_ref().is_some_and(|byzantine| byzantine.ignores(message))
    }
}
