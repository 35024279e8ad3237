//! How far the timeouts have grown, in eighths of `delta_ms`.
//!
//! A round adds to them only if one of its timers ran out here, so rounds that fail for any other
//! reason leave the timeouts alone. Any faulty proposer can make timers run out. The growth is
//! therefore kept for later heights only once that has happened to over a third of the power.

use std::time::Duration;

use crate::chain::{Bitmap, ValidatorIndex};
use crate::protocol::context::Chain;
use crate::protocol::time::millis;

/// What a round adds if one of its timers ran out, and if this node only gave up early. Slow
/// proposers often follow each other in the ring, and should not buy each other much time.
pub const TIMED_OUT: u32 = 4;
pub const GAVE_UP: u32 = 1;

#[derive(Debug, Default)]
pub struct Growth {
    /// From earlier heights.
    carried: u32,
    at_this_height: u32,
    /// The proposers whose latest round timed out.
    timed_out: Bitmap,
    /// Whether those have included a correct one at this height.
    too_short: bool,
}

impl Growth {
    /// What has been added to Δ.
    pub fn extra(&self, chain: &Chain) -> Duration {
        let steps = self.carried.saturating_add(self.at_this_height);
        millis(chain.params().consensus.delta_ms).saturating_mul(steps) / 8
    }

    pub fn delta(&self, chain: &Chain) -> Duration {
        millis(chain.params().consensus.delta_ms) + self.extra(chain)
    }

    /// A round has failed for lack of time, which by itself is worth `steps`.
    pub fn on_timed_out(&mut self, chain: &Chain, proposer: ValidatorIndex, steps: u32) {
        let validators = chain.epoch().plan.validators();
        self.timed_out.insert(proposer);
        let too_short = validators.includes_a_correct_one(validators.power_of(&self.timed_out));
        if too_short {
            (self.too_short, self.timed_out) = (true, Bitmap::default());
        }
        self.at_this_height =
            self.at_this_height.saturating_add(if too_short { TIMED_OUT } else { steps });
    }

    /// A block of `author` has committed, `took` after it was due.
    pub fn on_commit(&mut self, chain: &Chain, author: ValidatorIndex, took: Duration) {
        self.timed_out.remove(author);
        let grown = std::mem::take(&mut self.at_this_height);
        if std::mem::take(&mut self.too_short) {
            self.carried = self.carried.saturating_add(grown);
        } else if 2 * took < self.delta(chain) {
            self.carried -= self.carried.div_ceil(8).max(TIMED_OUT).min(self.carried);
        }
    }
}
