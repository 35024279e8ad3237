//! Limits on what one peer can cost this node.

mod accounts;
mod bucket;

pub use accounts::Accounts;
pub use bucket::Bucket;

use super::{LinkId, Moment};

/// The share of a core, in µs a second, that one peer's unsolicited messages may cost.
const WORK_US_PER_S: u64 = 200_000;

/// What a message costs to handle, in µs of CPU time.
pub mod cost {
    pub const LOOKUP: u64 = 100;
    pub const IDENTITY_CHECK: u64 = 150;
    pub const PAIRING_CHECK: u64 = 1500;
    pub const WEIGHTED_VOTE: u64 = 150;
}

/// A new peer's budget of CPU time.
pub fn work_budget() -> Bucket {
    Bucket::new(WORK_US_PER_S, WORK_US_PER_S)
}

/// The peer whose message is being handled, and who pays for the work.
pub struct Sender<'a> {
    pub link: LinkId,
    budget: &'a mut Bucket,
    /// For a guest, what all guests have left for checks of signatures.
    shared: Option<&'a mut Bucket>,
    now: Moment,
}

impl<'a> Sender<'a> {
    pub fn new(link: LinkId, budget: &'a mut Bucket, now: Moment) -> Self {
        Self { link, budget, shared: None, now }
    }

    /// A guest can shed its debts by coming back under a new name, so guests also share a budget.
    pub fn guest(self, shared: &'a mut Bucket) -> Self {
        Self { shared: Some(shared), ..self }
    }

    /// Charges the peer for `cost_us` of work, and returns whether it had the budget. A message over
    /// the budget is dropped; a correct peer's is asked for again.
    pub fn affords(&mut self, cost_us: u64) -> bool {
        // Lookups are left out, or hostile guests could keep a correct one's statuses from counting.
        let shared = self.shared.as_mut().filter(|_| cost_us > cost::LOOKUP);
        self.budget.admit(self.now, cost_us) && shared.is_none_or(|it| it.admit(self.now, cost_us))
    }
}
