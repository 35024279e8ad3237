//! Bug hunting: small networks under seeded faults and adversaries, watched by checkers.
//!
//! A seed stands for a whole [`Schedule`], so any failure replays from it. A run has three phases.
//! In the *storm*, faults strike any host. Then the network *heals*, and every correct host must
//! commit again. Last comes the *calm*, in which every transaction and every correct proposer's
//! block must commit. The adversaries hold under a third of the power, and never rest.

mod adversary;
mod checker;
mod errands;
mod fog;
mod network;
mod run;
mod scene;
mod schedule;
mod stage;
mod step;
#[cfg(test)]
mod tests;

pub use run::{Outcome, run};
pub use schedule::Schedule;
pub use stage::Trace;

use std::time::Duration;

use fastrand::Rng;

fn chance(rng: &mut Rng, percent: u8) -> bool {
    rng.u8(..100) < percent
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

/// As likely within one doubling as within another, so that short spans get their share.
fn span_ms(rng: &mut Rng, least: u64, most: u64) -> Duration {
    let scale = least << rng.u32(..=(most / least).ilog2());
    Duration::from_millis(rng.u64(scale..2 * scale).min(most))
}
