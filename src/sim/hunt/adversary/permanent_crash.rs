//! Crashes, and is not started again when the network heals.

use std::time::Duration;

use fastrand::Rng;

use crate::sim::Crash;
use crate::sim::hunt::random::pick;
use crate::sim::hunt::step::Step;

pub fn steps(rng: &mut Rng, host: usize, moments: &[Duration]) -> Vec<(Duration, Step)> {
    let crash = pick(rng, &[Crash::Kill, Crash::PowerCut]);
    moments.iter().map(|at| (*at, Step::Crash { host, crash })).collect()
}
