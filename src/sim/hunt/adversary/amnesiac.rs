//! Loses its whole disk, and comes back with no memory of its votes.

use std::time::Duration;

use fastrand::Rng;

use crate::sim::Crash;
use crate::sim::hunt::random::span_ms;
use crate::sim::hunt::step::Step;

pub fn steps(rng: &mut Rng, host: usize, moments: &[Duration]) -> Vec<(Duration, Step)> {
    let lapse = |at: &Duration| {
        let crash = Step::Crash { host, crash: Crash::DiskLoss };
        [(*at, crash), (*at + span_ms(rng, 10, 1000), Step::Start { host })]
    };
    moments.iter().flat_map(lapse).collect()
}
