//! Random choices that the schedules and the adversaries share.

use std::time::Duration;

use fastrand::Rng;

pub fn chance(rng: &mut Rng, percent: u8) -> bool {
    rng.u8(..100) < percent
}

pub fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

/// Roughly log-uniform, so that short spans are drawn as often as long ones.
pub fn span_ms(rng: &mut Rng, least: u64, most: u64) -> Duration {
    let scale = least << rng.u32(..=(most / least).ilog2());
    Duration::from_millis(rng.u64(scale..2 * scale).min(most))
}
