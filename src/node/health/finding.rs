//! Each problem in words: what is wrong, with whom, and what to do.

use std::time::Duration;

use super::names::{Names, in_words};
use crate::chain::{Bitmap, Power, ValidatorIndex, Validators, VoteKind};
use crate::node::link::Unreached;
use crate::protocol::consensus::Objection;
use crate::protocol::{Problem, Wait};

macro_rules! kinds {
    ($($kind:ident = $label:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Kind {
            $($kind,)*
        }

        impl Kind {
            pub const ALL: &[Self] = &[$(Self::$kind,)*];

            /// Its name in the log, the metrics and the `diagnosis` route.
            pub fn label(self) -> &'static str {
                match self {
                    $(Self::$kind => $label,)*
                }
            }
        }
    };
}

kinds! {
    Stalled = "stalled",
    BeforeGenesis = "before_genesis",
    NoPeers = "no_peers",
    Behind = "behind",
    TooFarBehind = "too_far_behind",
    SlowExecution = "slow_execution",
    SlowDisk = "slow_disk",
    Absent = "absent",
    Suspended = "suspended",
    Clock = "clock",
    PeerClock = "peer_clock",
    SigningPaused = "signing_paused",
    KeyInUse = "key_in_use",
    Outdated = "outdated",
    Unreachable = "unreachable",
    Unresponsive = "unresponsive",
    StateSync = "state_sync",
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Finding {
    pub kind: Kind,
    /// What is wrong, with the figures of the moment.
    pub message: String,
    /// What the problem comes down to. It stays the same while only figures change.
    pub cause: String,
    pub hinders_clients: bool,
}

/// What the words need beside the problem.
#[derive(Clone, Copy)]
pub struct Cast<'a> {
    pub names: &'a Names,
    pub validators: &'a Validators,
}

impl Finding {
    pub fn of(problem: &Problem, cast: Cast) -> Self {
        let cause = match problem {
            Problem::Stalled { wait, .. } => cast.wait(wait),
            Problem::Absent(validators) | Problem::PeerClocks { validators, .. } => {
                cast.names.list(validators)
            }
            Problem::Clock { ahead_ms } => {
                if *ahead_ms < 0 { "behind" } else { "ahead of" }.to_owned()
            }
            _ => String::new(),
        };
        let (kind, message) = match problem {
            Problem::Stalled { height, round, lasted, .. } => (
                Kind::Stalled,
                format!("no block for {}: height {height}, round {round} {cause}", span(*lasted)),
            ),
            Problem::BeforeGenesis { wait } => (
                Kind::BeforeGenesis,
                format!("the chain starts at its genesis time, in {} by this host's clock", span(*wait)),
            ),
            Problem::NoPeers => (
                Kind::NoPeers,
                "no peer answers, so this node cannot tell whether it is level; check that the \
                 others run, and can be reached"
                    .into(),
            ),
            Problem::Behind { committed, peers_at } => (
                Kind::Behind,
                format!("catching up: this node is at height {committed}, and a peer at {peers_at}"),
            ),
            Problem::TooFarBehind { needed, earliest_offered } => (
                Kind::TooFarBehind,
                format!(
                    "this node is too far behind: it needs block {needed}, and its peers keep none \
                     before {earliest_offered}; unless it turns to a snapshot by itself, start it \
                     with --trust, or add a peer that has that block to p2p.peers"
                ),
            ),
            Problem::SlowExecution { executed, committed } => (
                Kind::SlowExecution,
                format!(
                    "execution is at height {executed}, with {committed} committed; the \
                     application or the disk is slow, or hangs"
                ),
            ),
            Problem::SlowDisk => (
                Kind::SlowDisk,
                "the disk has not finished a write for seconds, and this node cannot vote until it does"
                    .into(),
            ),
            Problem::Absent(validators) => (
                Kind::Absent,
                format!(
                    "no votes come from {cause} ({} of the power); the chain stops once a third is away",
                    cast.share(cast.validators.power_of(validators))
                ),
            ),
            Problem::Suspended => (
                Kind::Suspended,
                "this validator is suspended, since the others found it silent or slow; it \
                 returns by itself once its votes reach them in time"
                    .into(),
            ),
            Problem::Clock { ahead_ms } => (
                Kind::Clock,
                format!(
                    "this host's clock is {} {cause} the chain's time; check its time synchronisation",
                    span(Duration::from_millis(ahead_ms.unsigned_abs()))
                ),
            ),
            Problem::PeerClocks { ahead_ms, .. } => (
                Kind::PeerClock,
                format!(
                    "blocks from {cause} are dated up to {} ahead of this host's clock, and get \
                     no vote here; check the time synchronisation at both ends",
                    span(Duration::from_millis(*ahead_ms))
                ),
            ),
            Problem::SigningPaused { until } => (
                Kind::SigningPaused,
                format!(
                    "the chain holds votes that this node has no record of, as after a loss of \
                     its data; it signs again after height {until}, or when it is run with \
                     --resume-signing"
                ),
            ),
            Problem::Outdated { version, from } => (
                Kind::Outdated,
                format!(
                    "the validators have agreed on version {version} of the rules from height \
                     {from}, and this build is too old for it; upgrade duet, or it stops there"
                ),
            ),
            Problem::KeyInUseElsewhere => (
                Kind::KeyInUse,
                "another node votes with this node's key, so this one has stopped signing; stop \
                 the other, then restart this one"
                    .into(),
            ),
        };
        Self { kind, message, cause, hinders_clients: problem.hinders_clients() }
    }

    /// `None` if every peer is reached.
    pub fn unreachable(peers: &[Unreached], names: &Names) -> Option<Self> {
        let Unreached { address, reason, .. } = peers.first()?;
        let cause = in_words(peers.iter().map(|peer| names.of_id(&peer.id)).collect());
        let message = format!("cannot reach {cause} ({address}: {reason})");
        Some(Self { kind: Kind::Unreachable, message, cause, hinders_clients: false })
    }

    pub fn unresponsive(silence: Duration) -> Self {
        let message = format!(
            "the consensus shard has done nothing for {}; check the host's CPU and memory",
            span(silence)
        );
        Self { kind: Kind::Unresponsive, message, cause: String::new(), hinders_clients: true }
    }
}

impl Cast<'_> {
    /// Rounded down, so that less than a third never reads as a third.
    fn share(self, power: Power) -> String {
        let total = u128::from(self.validators.total_power().0).max(1);
        format!("{}%", 100 * u128::from(power.0) / total)
    }

    fn wait(self, wait: &Wait) -> String {
        let by = |who: &Option<ValidatorIndex>| {
            who.map_or(String::new(), |index| format!(" from {}", self.names.at(index)))
        };
        match wait {
            Wait::Proposal { proposer } => format!("waits for a proposal{}", by(proposer)),
            Wait::Body { author } => format!("waits for the body of a block{}", by(author)),
            Wait::Votes { kind, missing } => self.votes(*kind, missing),
            Wait::Agreement { objection } => {
                let why = match objection {
                    None => "",
                    Some(Objection::Invalid) => {
                        "; the last proposal is invalid here, so compare the versions of duet and \
                         of the application"
                    }
                    Some(Objection::Untimely) => {
                        "; the last proposal is dated ahead of this host's clock, or starts rules \
                         that are not due"
                    }
                    Some(Objection::Refused) => "; the application here rejected the last proposal",
                };
                format!("has no quorum for one block{why}")
            }
            Wait::Execution => "waits for this node to execute earlier blocks".into(),
            Wait::Disk => "waits for this node's disk".into(),
            Wait::Commits => {
                "is on offer from no peer; a validator's `duet status` says why".into()
            }
        }
    }

    fn votes(self, kind: VoteKind, missing: &Bitmap) -> String {
        let kind = if kind == VoteKind::Prevote { "prevotes" } else { "precommits" };
        let away = self.validators.power_of(missing).0;
        format!(
            "lacks the {kind} of {}; {} of the power has voted, and over two thirds must",
            self.names.list(missing),
            self.share(Power(self.validators.total_power().0.saturating_sub(away)))
        )
    }
}

/// To the nearest second, as in `1h 5s`.
fn span(duration: Duration) -> String {
    let seconds = duration.saturating_add(Duration::from_millis(500)).as_secs();
    humantime::format_duration(Duration::from_secs(seconds)).to_string()
}
