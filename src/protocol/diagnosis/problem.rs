//! What can be wrong with a node or its chain.

use std::time::Duration;

use crate::chain::{Bitmap, Height, Round, ValidatorIndex, VoteKind};
use crate::protocol::consensus::Objection;

/// Validators are given by their index in the view at the head.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Problem {
    /// Nothing has committed for longer than an idle chain waits, and no peer is ahead.
    Stalled {
        height: Height,
        round: Round,
        lasted: Duration,
        wait: Wait,
    },
    /// The genesis time is this far ahead of this host's clock.
    BeforeGenesis {
        wait: Duration,
    },
    /// No peer answers, so the node cannot tell whether it is level.
    NoPeers,
    Behind {
        committed: Height,
        peers_at: Height,
    },
    /// Every peer has dropped the next block that this node needs.
    TooFarBehind {
        needed: Height,
        earliest_offered: Height,
    },
    /// Execution stands still, or lags so far that it holds consensus back.
    SlowExecution {
        executed: Height,
        committed: Height,
    },
    /// A write that a vote waits for has not become durable.
    SlowDisk,
    /// The chain goes on without the votes of these validators.
    Absent(Bitmap),
    /// This node is out of the ring.
    Suspended,
    /// This host's clock is ahead of the chain's time by so much; behind it, if negative.
    Clock {
        ahead_ms: i64,
    },
    /// These validators date their blocks ahead of this host's clock, the furthest by so much.
    PeerClocks {
        validators: Bitmap,
        ahead_ms: u64,
    },
    /// The chain holds a vote of this node that it has no record of.
    SigningPaused {
        until: Height,
    },
    KeyInUseElsewhere,
    /// The validators have agreed on rules that this build lacks.
    Outdated {
        version: u8,
        from: Height,
    },
}

/// What a stalled height waits for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Wait {
    Proposal {
        proposer: Option<ValidatorIndex>,
    },
    /// The body of a block. Its author is unknown if the header is missing too.
    Body {
        author: Option<ValidatorIndex>,
    },
    /// Those who have voted at this step, or gone past it, hold no quorum.
    Votes {
        kind: VoteKind,
        missing: Bitmap,
    },
    /// A quorum votes, but not for one block. `objection` is this node's, to the last proposal.
    Agreement {
        objection: Option<Objection>,
    },
    Execution,
    Disk,
    /// A full node sees no votes, only the commits that its peers offer.
    Commits,
}

impl Problem {
    /// Whether clients are better served by another node. One failed round is no reason.
    pub fn hinders_clients(&self) -> bool {
        match self {
            Self::Stalled { wait: Wait::Votes { .. }, .. } => true,
            Self::Stalled { lasted, .. } => *lasted >= LONG_STALL,
            Self::NoPeers
            | Self::Behind { .. }
            | Self::TooFarBehind { .. }
            | Self::SlowExecution { .. }
            | Self::SlowDisk => true,
            Self::BeforeGenesis { .. }
            | Self::Absent(_)
            | Self::Suspended
            | Self::Clock { .. }
            | Self::PeerClocks { .. }
            | Self::SigningPaused { .. }
            | Self::Outdated { .. }
            | Self::KeyInUseElsewhere => false,
        }
    }
}

const LONG_STALL: Duration = Duration::from_secs(20);
