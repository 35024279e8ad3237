//! The checkers. Each watches the correct hosts from outside, for one property.

mod agreement;
mod blame;
mod durability;
mod fairness;
mod interface;
mod latency;
mod locks;
mod progress;
mod restoration;
mod signatures;
mod suspension;
mod transactions;
mod validity;
mod views;

use std::fmt;
use std::time::Duration;

use serde::Serialize;

pub use self::interface::{Checker, Seen};
use super::schedule::Schedule;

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

/// `fault_free_wait` is known for a timed schedule.
pub fn all(schedule: &Schedule, fault_free_wait: Option<Duration>) -> Vec<Box<dyn Checker>> {
    vec![
        Box::<agreement::Agreement>::default(),
        Box::<validity::Validity>::default(),
        Box::<restoration::Restoration>::default(),
        Box::<signatures::Signatures>::default(),
        Box::<durability::Durability>::default(),
        Box::<locks::Locks>::default(),
        Box::<blame::Blame>::default(),
        Box::<transactions::Transactions>::default(),
        Box::new(progress::Progress::new(schedule)),
        Box::new(latency::Latency::new(schedule, fault_free_wait)),
        Box::new(suspension::Suspension),
        Box::<fairness::Fairness>::default(),
        Box::<views::Monotonicity>::default(),
        Box::<views::ViewAgreement>::default(),
        Box::<views::Completeness>::default(),
    ]
}
