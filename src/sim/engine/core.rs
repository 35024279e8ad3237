//! The state machine that a host's process runs.

use crate::protocol::state_sync::{JoinAction, Joiner};
use crate::protocol::{Event, Moment, Now, Replica};

pub enum Core {
    Replica(Box<Replica>),
    Joiner(Box<Joiner>),
}

impl Core {
    pub fn replica(&self) -> Option<&Replica> {
        match self {
            Self::Replica(replica) => Some(replica),
            Self::Joiner(_) => None,
        }
    }

    pub fn replica_mut(&mut self) -> Option<&mut Replica> {
        match self {
            Self::Replica(replica) => Some(replica),
            Self::Joiner(_) => None,
        }
    }

    pub fn handle(&mut self, now: Now, event: Event) {
        match self {
            Self::Replica(replica) => replica.handle(now, event),
            Self::Joiner(joiner) => joiner.handle(now, event),
        }
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        match self {
            Self::Replica(replica) => replica.next_deadline(),
            Self::Joiner(joiner) => joiner.next_deadline(),
        }
    }

    /// A replica's actions are all of the kind that the two have in common.
    pub fn next_action(&mut self) -> Option<JoinAction> {
        match self {
            Self::Replica(replica) => replica.next_action().map(JoinAction::Common),
            Self::Joiner(joiner) => joiner.next_action(),
        }
    }
}
