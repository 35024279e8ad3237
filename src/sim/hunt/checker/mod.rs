//! The checkers. Each watches the correct hosts from outside, for one property.

mod agreement;
mod blame;
mod durability;
mod fairness;
mod locks;
mod progress;
mod signatures;
mod transactions;
mod validity;
mod views;

use std::fmt;

use serde::Serialize;

use super::scene::Scene;
use crate::chain::{BatchId, ProposalClaim, Subject};
use crate::protocol::{Action, Event, Executed};
use crate::sim::{Committed, Crash, HostId};

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Violation {
    pub checker: &'static str,
    /// In virtual time.
    pub at_ms: u64,
    pub complaint: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} at {} ms: {}", self.checker, self.at_ms, self.complaint)
    }
}

/// Something that a correct host did, or that befell it.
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
    /// Having no vote, it gave a batch to a peer to own.
    HandedOver(BatchId),
    Crashed(Crash),
}

/// The error goes on from "host N".
pub type Finding = Result<(), String>;

pub trait Checker {
    fn name(&self) -> &'static str;

    fn observe(&mut self, _scene: &Scene, _host: HostId, _seen: Seen) -> Finding {
        Ok(())
    }

    /// What has yet to happen before the present phase may end.
    fn awaits(&self, _scene: &Scene) -> Option<String> {
        None
    }
}

pub fn all() -> Vec<Box<dyn Checker>> {
    vec![
        Box::<agreement::Agreement>::default(),
        Box::<validity::Validity>::default(),
        Box::<signatures::Signatures>::default(),
        Box::<durability::Durability>::default(),
        Box::<locks::Locks>::default(),
        Box::<blame::Blame>::default(),
        Box::<transactions::Transactions>::default(),
        Box::new(progress::Progress),
        Box::<fairness::Fairness>::default(),
        Box::<views::Monotonicity>::default(),
        Box::<views::ViewAgreement>::default(),
        Box::<views::Completeness>::default(),
    ]
}

fn require(holds: bool, complaint: impl FnOnce() -> String) -> Finding {
    if holds { Ok(()) } else { Err(complaint()) }
}
