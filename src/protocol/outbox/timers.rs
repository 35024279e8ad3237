//! The replica's timers. The driver sees only the earliest.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::chain::{InstanceId, Round};
use crate::protocol::Moment;
use crate::protocol::consensus::Timer;

/// Timers that are due at the same moment fire in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Wake {
    Round {
        instance: InstanceId,
        round: Round,
        timer: Timer,
    },
    ProposalOverdue,
    Seal,
    Propose,
    FlushVotes,
    Stall,
    /// Looks after pulls, sync and queued requests, while there are any.
    Repair,
    Reroute,
    Status,
    /// Goes on with the requests for snapshots that wait for their rate.
    Pieces,
}

impl Wake {
    pub const REPAIR_PERIOD: Duration = Duration::from_millis(25);
}

#[derive(Debug, Default)]
pub struct Timers {
    armed: BTreeMap<Wake, Moment>,
    queue: BTreeSet<(Moment, Wake)>,
}

impl Timers {
    /// Arms `wake` for `at`, unless it is armed for earlier.
    pub fn arm(&mut self, wake: Wake, at: Moment) {
        if self.armed.get(&wake).is_none_or(|armed| at < *armed) {
            self.reset(wake, at);
        }
    }

    pub fn reset(&mut self, wake: Wake, at: Moment) {
        if let Some(before) = self.armed.insert(wake, at) {
            self.queue.remove(&(before, wake));
        }
        self.queue.insert((at, wake));
    }

    pub fn earliest(&self) -> Option<Moment> {
        self.queue.first().map(|(at, _)| *at)
    }

    pub fn take_due(&mut self, now: Moment) -> Option<Wake> {
        self.earliest().filter(|at| *at <= now)?;
        let (_, wake) = self.queue.pop_first()?;
        self.armed.remove(&wake);
        Some(wake)
    }

    pub fn retain(&mut self, keep: impl Fn(&Wake) -> bool) {
        self.armed.retain(|wake, _| keep(wake));
        self.queue.retain(|(_, wake)| keep(wake));
    }
}
