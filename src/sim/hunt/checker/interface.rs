//! What a checker is shown, and what it answers.

use crate::chain::{BatchId, ProposalClaim, Subject};
use crate::protocol::{Action, Event, Executed};
use crate::sim::hunt::state::RunState;
use crate::sim::{Committed, Crash, HostId, SnapshotState};

/// Something that a correct host did, or that happened to it.
#[derive(Clone, Copy)]
pub enum Seen<'a> {
    /// Any but a message or a timeout.
    Event(&'a Event),
    /// Any but a message.
    Action(&'a Action),
    /// A signature of its own has left it for the first time.
    Voted(&'a Subject),
    Proposed(&'a ProposalClaim),
    Executed(&'a Committed, &'a Executed),
    /// It took a batch from a client. This and the next are shown for faulty hosts too.
    Accepted(BatchId),
    /// A full node passed a batch to a peer, which now owns it too.
    HandedOver(BatchId),
    Crashed(Crash),
    Restored(&'a SnapshotState),
    /// It banned `sender` for a frame over the limit.
    OversizedFrame {
        sender: HostId,
        bytes: usize,
    },
}

/// The error completes a sentence that starts with "host N".
pub type Finding = Result<(), String>;

pub trait Checker {
    fn name(&self) -> &'static str;

    fn observe(&mut self, _state: &RunState, _host: HostId, _seen: Seen) -> Finding {
        Ok(())
    }

    /// Whether a time limit has been broken. It is asked regularly once the network has healed, and
    /// its error is a whole sentence.
    fn check_limits(&mut self, _state: &RunState) -> Finding {
        Ok(())
    }

    /// What has yet to happen before the present phase may end.
    fn awaits(&self, _state: &RunState) -> Option<String> {
        None
    }
}

pub fn require(holds: bool, complaint: impl FnOnce() -> String) -> Finding {
    if holds { Ok(()) } else { Err(complaint()) }
}
