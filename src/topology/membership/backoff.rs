//! A wait that doubles each time that it is needed again soon.

use borsh::{BorshDeserialize, BorshSerialize};

const FIRST_MS: u64 = 5_000;
const LONGEST_MS: u64 = 640_000;

/// If no new wait starts for this long after the last has ended, the doubling starts over.
const RESET_AFTER_MS: u64 = 600_000;

/// Times are those of blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(super) struct Backoff {
    wait_ms: u64,
    until_ms: u64,
}

impl Backoff {
    pub fn start(&mut self, now_ms: u64) {
        let reset = now_ms.saturating_sub(self.until_ms) >= RESET_AFTER_MS;
        self.wait_ms =
            if reset { FIRST_MS } else { (2 * self.wait_ms).clamp(FIRST_MS, LONGEST_MS) };
        self.until_ms = now_ms.saturating_add(self.wait_ms);
    }

    pub fn is_over(&self, now_ms: u64) -> bool {
        now_ms >= self.until_ms
    }
}
