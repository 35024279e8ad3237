//! How promptly each neighbour delivers the chunks that it owes.
//!
//! A source that is slow because the network is slow still beats a substitute that was asked later.
//! So a validator counts as *late* only if it has not delivered well after the block committed.
//! Its stripes are then fetched elsewhere from the start. While it stays in the trees it goes on
//! sending them, and so can show that it has mended.

use std::collections::BTreeMap;
use std::time::Duration;

use super::transfer::Debt;
use crate::chain::{Bitmap, NodeId, ValidatorIndex};
use crate::protocol::context::Chain;
use crate::protocol::penalties::Penalties;
use crate::protocol::time::millis;

#[derive(Debug)]
pub struct Relays {
    /// The longest that each tree parent has lately taken after a header.
    delays: BTreeMap<ValidatorIndex, Duration>,
    /// The same for all of them together, leaving out the slowest third.
    usual_delay: Duration,
    late: Penalties,
    /// Whether most parents have penalties. The network is then the cause, and second copies of
    /// their stripes would only slow it further.
    congested: bool,
    /// The authors of the blocks that each late relay has voted for and still held back.
    late_with: BTreeMap<NodeId, Bitmap>,
}

impl Relays {
    pub fn new(tree_timer: Duration) -> Self {
        let (delays, late, late_with) = Default::default();
        Self { delays, usual_delay: tree_timer / 4, late, congested: false, late_with }
    }

    /// How long after a header the trees deliver.
    pub fn usual_delay(&self) -> Duration {
        self.usual_delay
    }

    pub fn is_late(&self, chain: &Chain, id: &NodeId) -> bool {
        !self.congested && self.late.get(id, chain.now()).is_some()
    }

    /// The relays to report. Faulty validators can starve a correct relay, so one is reported only
    /// for holding back blocks that it had, whose authors hold over a third of the power.
    pub fn reportable(&self, chain: &Chain) -> Bitmap {
        let validators = chain.epoch().plan.validators();
        self.late.select(chain, |id, _| {
            let authors = self.late_with.get(id);
            !self.congested
                && authors
                    .is_some_and(|it| validators.includes_a_correct_one(validators.power_of(it)))
        })
    }

    pub fn record_delay(&mut self, chain: &Chain, parent: ValidatorIndex, delay: Duration) {
        let delay = delay.min(millis(chain.params().consensus.tree_timer_ms));
        #[cfg(test)]
        if crate::planted::is(crate::planted::Bug::ForgottenLateRelays) {
            self.usual_delay = self.usual_delay.max(delay);
        }
        let known = self.delays.entry(parent).or_default();
        *known = delay.max(*known);
        if delay > self.usual_delay {
            self.usual_delay = self.usual_delay.max(self.delay_of_most(chain));
        }
    }

    /// The longest delay that a third of the parents, by power and counting this node, have shown.
    fn delay_of_most(&self, chain: &Chain) -> Duration {
        let (epoch, validators) = (chain.epoch(), chain.epoch().plan.validators());
        let power = |index: &ValidatorIndex| validators.power(*index).0;
        let prompt = |index: &ValidatorIndex| {
            validators.get(*index).is_some_and(|it| !self.is_late(chain, &it.id))
        };
        let mut delays: Vec<_> = self.delays.iter().filter(|(index, _)| prompt(index)).collect();
        delays.sort_by_key(|(_, delay)| std::cmp::Reverse(**delay));
        let third =
            delays.iter().map(|(index, _)| *index).chain(&epoch.me).map(power).sum::<u64>() / 3;
        let mut sum = 0;
        let found = delays.iter().find(|(index, _)| {
            sum += power(index);
            sum > third
        });
        // A node that outweighs its parents has only them to go by.
        found.or(delays.last()).map_or(Duration::ZERO, |(_, delay)| **delay)
    }

    pub fn on_commit(&mut self) {
        for delay in self.delays.values_mut().chain([&mut self.usual_delay]) {
            *delay = *delay * 31 / 32;
        }
    }

    /// Records whether `relay` delivered what it owed of a block of `author`.
    pub fn judge(&mut self, chain: &Chain, relay: NodeId, author: ValidatorIndex, debt: &Debt) {
        let delivered = debt.chunks.is_empty();
        #[cfg(test)]
        let delivered = delivered || crate::planted::is(crate::planted::Bug::ForgottenLateRelays);
        if delivered {
            // A commit that was slow for another reason gives even a late relay time to deliver.
            if !debt.overtaken {
                self.late.on_time(&relay, chain.now());
            }
        } else {
            self.late.on_late(chain, relay);
            if debt.voted {
                self.late_with.entry(relay).or_default().insert(author);
            }
        }
        let late = self.late.select(chain, |_, _| true);
        let late_parents = self.delays.keys().filter(|parent| late.contains(**parent)).count();
        self.congested = 2 * late_parents > self.delays.len() + 1;
    }

    pub fn on_tick(&mut self, chain: &Chain, silent: &Bitmap) {
        self.late.on_tick(chain, silent);
        self.late_with.retain(|id, _| self.late.get(id, chain.now()).is_some());
    }
}
