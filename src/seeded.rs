//! The settings of every property test.

use proptest::test_runner::{Config, RngSeed};

/// The same `cases` in each run, and no files left behind.
pub fn cases(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
