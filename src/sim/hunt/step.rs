//! The things that a schedule does to a world.

use std::time::Duration;

use super::reconfiguration::Reconfiguration;
use super::selective_drops::SelectiveDrops;
use crate::sim::{Crash, Pruning};

#[derive(Clone, Debug)]
pub enum Step {
    /// One batch, through each of `hosts`.
    Submit {
        hosts: Vec<usize>,
        bytes: usize,
    },
    Crash {
        host: usize,
        crash: Crash,
    },
    Start {
        host: usize,
    },
    Pause {
        host: usize,
        span: Duration,
    },
    /// Cuts, or joins again, `side` and all other hosts.
    Partition {
        side: Vec<usize>,
        cut: bool,
    },
    /// In one direction only.
    Block {
        from: usize,
        to: usize,
        cut: bool,
    },
    Delay {
        from: usize,
        to: usize,
        by: Duration,
    },
    Reset {
        between: [usize; 2],
    },
    Skew {
        host: usize,
        by_ms: i64,
    },
    SlowDisk {
        host: usize,
        sync: Duration,
    },
    /// Whether every host's application rejects new proposals.
    Reject(bool),
    /// A hostile guest comes back under a new identity.
    Rename {
        host: usize,
    },
    Prune {
        host: usize,
        pruning: Pruning,
    },
    /// If blocks have been dropped, the host is given the latest one to trust at its next start.
    Trust {
        host: usize,
    },
    Drop(Option<SelectiveDrops>),
    Reconfigure(Reconfiguration),
    /// Undoes every fault but the crashes.
    Heal,
}
