//! The diagnosis: what keeps this node or its chain from working, for the operator.
//!
//! The other components know what the node waits for. This one adds for how long, and names only
//! the waits that have outlasted the usual ones.
//!
//! Invariants:
//! - It has no access to the outbox, so it changes nothing that the protocol does.
//! - It keeps at most one entry for each validator that has proposed lately.

mod clocks;
mod problem;

use std::time::Duration;

pub use problem::{Problem, Wait};

use self::clocks::Clocks;
use super::Moment;
use super::consensus::{HeadState, Step};
use super::context::Context;
use super::signing::SigningGuard;
use super::sync::BlockSync;
use super::time::millis;
use super::votes::VoteKeeper;
use crate::chain::{Height, Proposal, Round, VoteKind};

/// How long a wait may last, beyond what the settings call for, before it is a problem.
const PATIENCE: Duration = Duration::from_secs(3);

/// How long votes may take before those that have not come count as missing.
const VOTE_PATIENCE: Duration = Duration::from_secs(1);

/// The components that a diagnosis consults.
#[derive(Clone, Copy)]
pub struct Witnesses<'a> {
    pub signing: &'a SigningGuard,
    pub sync: &'a BlockSync,
    pub votes: &'a VoteKeeper,
}

/// A value, and the tick at which it was first seen.
#[derive(Debug)]
struct Since<T>(Option<(T, Moment)>);

impl<T> Default for Since<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T: PartialEq> Since<T> {
    fn note(&mut self, value: Option<T>, now: Moment) {
        if self.0.as_ref().map(|(old, _)| old) != value.as_ref() {
            self.0 = value.map(|value| (value, now));
        }
    }

    /// How long the value has been `current`.
    fn lasted(&self, current: Option<T>, now: Moment) -> Duration {
        let same = self.0.as_ref().filter(|(noted, _)| Some(noted) == current.as_ref());
        same.map_or(Duration::ZERO, |(_, at)| now - *at)
    }
}

/// Where each part of the node is. One that waits for nothing has `None`.
struct Position {
    committed: Option<Height>,
    step: Option<(Height, Round, Step)>,
    catching_up: Option<()>,
    executed: Option<Height>,
    vote_log: Option<u64>,
    block_log: Option<Height>,
}

impl Position {
    fn of(cx: &Context, witnesses: Witnesses, head: &HeadState) -> Self {
        let (committed, executed) = (cx.chain.committed(), cx.chain.timeline().executed());
        Self {
            committed: cx.chain.time_to_launch().is_none().then_some(committed),
            step: Some((committed, head.round, head.step)),
            catching_up: witnesses.sync.is_catching_up(cx).then_some(()),
            executed: (executed < committed).then_some(executed),
            vote_log: witnesses.signing.awaited_record(),
            block_log: head.awaits_storage.then_some(committed),
        }
    }
}

#[derive(Debug, Default)]
pub struct Monitor {
    committed: Since<Height>,
    step: Since<(Height, Round, Step)>,
    catching_up: Since<()>,
    executed: Since<Height>,
    vote_log: Since<u64>,
    block_log: Since<Height>,
    clocks: Clocks,
}

impl Monitor {
    pub fn on_tick(&mut self, cx: &Context, witnesses: Witnesses) {
        let (at, now) = (Position::of(cx, witnesses, &cx.chain.consensus().head_state()), cx.now());
        self.committed.note(at.committed, now);
        self.step.note(at.step, now);
        self.catching_up.note(at.catching_up, now);
        self.executed.note(at.executed, now);
        self.vote_log.note(at.vote_log, now);
        self.block_log.note(at.block_log, now);
        self.clocks.on_tick(cx, witnesses.sync.is_behind(cx));
    }

    pub fn on_proposal(&mut self, cx: &Context, proposal: &Proposal) {
        if proposal.justification.is_none() {
            self.clocks.on_fresh_proposal(cx, &proposal.header);
        }
    }

    /// When the height at the head began, to the nearest tick.
    pub fn height_age(&self, cx: &Context) -> Duration {
        self.committed.lasted(Some(cx.chain.committed()), cx.now())
    }

    /// The most telling first.
    pub fn problems(&self, cx: &Context, witnesses: Witnesses) -> Vec<Problem> {
        let (chain, now, head) = (&cx.chain, cx.now(), cx.chain.consensus().head_state());
        let at = Position::of(cx, witnesses, &head);
        let (committed, executed) = (chain.committed(), chain.timeline().executed());
        let (behind, held_back) = (witnesses.sync.is_behind(cx), chain.horizon() <= committed);
        let catching_up = self.catching_up.lasted(at.catching_up, now) >= PATIENCE;
        let slow_execution =
            self.executed.lasted(at.executed, now) >= PATIENCE || (catching_up && held_back);
        let slow_disk = self.vote_log.lasted(at.vote_log, now) >= PATIENCE
            || self.block_log.lasted(at.block_log, now) >= PATIENCE;

        let lasted = self.height_age(cx);
        let stalled = !behind && lasted >= millis(cx.params().consensus.heartbeat_ms) + PATIENCE;
        let stall = stalled.then(|| {
            let wait = match () {
                () if held_back => Wait::Execution,
                () if slow_disk => Wait::Disk,
                () => wait_of(cx, witnesses.votes, &head, self.step.lasted(at.step, now)),
            };
            Problem::Stalled { height: chain.head().height, round: head.round, lasted, wait }
        });

        let epoch = chain.epoch();
        let mut silent = witnesses.votes.attendance().silent();
        epoch.me.inspect(|me| silent.remove(*me));
        let hears_votes = epoch.me.is_some() && at.catching_up.is_none();
        let suspended = epoch.me.is_some_and(|me| !epoch.plan.view().is_active(me));
        let early = chain.time_to_launch().filter(|wait| *wait >= PATIENCE);
        let problems = [
            early.map(|wait| Problem::BeforeGenesis { wait }),
            witnesses.signing.is_stopped().then_some(Problem::KeyInUseElsewhere),
            witnesses.signing.paused_until(chain).map(|until| Problem::SigningPaused { until }),
            super::rules::lacking(chain).map(|(version, from)| Problem::Outdated { version, from }),
            slow_disk.then_some(Problem::SlowDisk),
            slow_execution.then_some(Problem::SlowExecution { executed, committed }),
            catching_up.then(|| why_catching_up(cx, witnesses.sync, held_back)).flatten(),
            stall,
            self.clocks.problem(cx),
            (suspended && !behind).then_some(Problem::Suspended),
            (hears_votes && !silent.is_empty()).then_some(Problem::Absent(silent)),
        ];
        problems.into_iter().flatten().collect()
    }
}

/// `None` if only its own execution holds the node back.
fn why_catching_up(cx: &Context, sync: &BlockSync, held_back: bool) -> Option<Problem> {
    let (committed, needed) = (cx.chain.committed(), cx.chain.head().height);
    if !sync.is_behind(cx) {
        return (!held_back).then_some(Problem::NoPeers);
    }
    let peers_at = cx.peers.iter().map(|(_, peer)| peer.committed()).max().unwrap_or(committed);
    Some(match sync.earliest_offered(cx).filter(|earliest| *earliest > needed) {
        Some(earliest_offered) => Problem::TooFarBehind { needed, earliest_offered },
        None => Problem::Behind { committed, peers_at },
    })
}

/// What the head needs from other nodes. It has been at its step for `at_step`.
fn wait_of(cx: &Context, votes: &VoteKeeper, head: &HeadState, at_step: Duration) -> Wait {
    let (chain, instance) = (&cx.chain, cx.chain.head());
    let author_of = |id| cx.blocks.get(&id).map(|block| block.header().author);
    if let Some(needed) = chain.consensus().needed() {
        return Wait::Body { author: author_of(needed) };
    }
    if chain.epoch().me.is_none() {
        return Wait::Commits;
    }
    let kind = match head.step {
        Step::Prevote => VoteKind::Prevote,
        Step::Precommit => VoteKind::Precommit,
        Step::Tree | Step::Propose => {
            return match (head.proposal, head.objection) {
                (Some(block), None) => Wait::Body { author: author_of(block) },
                (None, None) => Wait::Proposal { proposer: cx.proposer(instance, head.round) },
                (_, objection) => Wait::Agreement { objection },
            };
        }
    };
    let (validators, voters) =
        (chain.epoch().plan.validators(), votes.voters_from(instance, head.round, kind));
    if at_step < VOTE_PATIENCE || validators.is_quorum(validators.power_of(&voters)) {
        return Wait::Agreement { objection: head.objection };
    }
    let missing = validators.iter().map(|(index, _)| index).filter(|it| !voters.contains(*it));
    Wait::Votes { kind, missing: missing.collect() }
}
