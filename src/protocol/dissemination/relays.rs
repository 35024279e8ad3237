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
use crate::protocol::context::{Chain, Context};
use crate::protocol::peers::PeerState;
use crate::protocol::penalties::Penalties;
use crate::protocol::quantile::reached_by_over;

/// How many chunks' delays are compared at a tick.
const LEAST_SAMPLES: usize = 24;
const MOST_SAMPLES: usize = 1024;

#[derive(Debug)]
pub struct Relays {
    /// The longest that each tree parent has lately taken after a header.
    delays: BTreeMap<ValidatorIndex, Duration>,
    /// The same for all of them together, leaving out the slowest third.
    usual_delay: Duration,
    /// The delays of the latest chunks from tree parents, and the one that the quickest sixth keep to.
    latest: Vec<Duration>,
    quick_delay: Duration,
    /// The validators that were prompt with the last chunk that they passed on.
    prompt: Bitmap,
    late: Penalties,
    /// Whether most parents, by power, have penalties. The network is then the cause, and second copies of
    /// their stripes would only slow it further.
    congested: bool,
}

impl Relays {
    pub fn new(tree_timer: Duration) -> Self {
        let (delays, late) = Default::default();
        Self {
            delays,
            usual_delay: tree_timer / 4,
            latest: Vec::new(),
            quick_delay: tree_timer / 12,
            prompt: Bitmap::default(),
            late,
            congested: false,
        }
    }

    /// How long after a header the trees deliver.
    pub fn usual_delay(&self) -> Duration {
        self.usual_delay
    }

    pub fn quick_delay(&self) -> Duration {
        self.quick_delay
    }

    pub fn is_late(&self, chain: &Chain, id: &NodeId) -> bool {
        !self.congested && self.late.get(id, chain.now()).is_some()
    }

    pub fn is_prompt(&self, index: ValidatorIndex) -> bool {
        self.prompt.contains(index)
    }

    /// A correct relay below a late one still counts as prompt, if it has had the chunk repaired.
    pub fn record_promptness(&mut self, cx: &Context, relay: ValidatorIndex, delay: Duration) {
        if delay < cx.pace.tree_time(&cx.chain) * 2 / 3 {
            self.prompt.insert(relay);
        } else {
            self.prompt.remove(relay);
        }
    }

    /// Chunks that came too late to be `of_use` can be all that arrives in a lull, and show no queue.
    pub fn record_delay(
        &mut self,
        cx: &Context,
        parent: ValidatorIndex,
        delay: Duration,
        of_use: bool,
    ) {
        let (chain, delay) = (&cx.chain, delay.min(cx.pace.tree_time(&cx.chain)));
        #[cfg(test)]
        if crate::planted::is(crate::planted::Bug::ForgottenLateRelays) {
            self.usual_delay = self.usual_delay.max(delay);
        }
        if of_use && self.latest.len() < MOST_SAMPLES {
            self.latest.push(delay);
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
        let delays = self.delays.iter().filter(|(index, _)| prompt(index));
        let delays: Vec<_> = delays.map(|(index, delay)| (*delay, power(index))).collect();
        let total: u64 = delays.iter().map(|it| it.1).chain(epoch.me.iter().map(power)).sum();
        // A node that outweighs its parents has only them to go by.
        reached_by_over(total / 3, delays).unwrap_or_default()
    }

    pub fn on_commit(&mut self) {
        for delay in self.delays.values_mut().chain([&mut self.usual_delay]) {
            *delay = *delay * 31 / 32;
        }
    }

    /// Records which validators, other than its `author`, delivered what they owed of a block.
    pub fn judge(&mut self, cx: &Context, author: ValidatorIndex, debts: &[Debt]) {
        let chain = &cx.chain;
        for debt in debts {
            let is_relay = |peer: &&PeerState| peer.index().is_some_and(|it| it != author);
            let Some(relay) = cx.peers.get(debt.link).filter(is_relay) else { continue };
            let delivered = debt.chunks.is_empty();
            #[cfg(test)]
            let delivered =
                delivered || crate::planted::is(crate::planted::Bug::ForgottenLateRelays);
            if !delivered {
                self.late.on_late(chain, relay.id());
            } else if !debt.overtaken {
                // A commit that was slow for another reason gives even a late relay time to deliver.
                self.late.on_time(&relay.id(), chain.now());
            }
        }
        let late = self.late.select(chain, |_, _| true);
        let power = |index: &ValidatorIndex| chain.epoch().plan.validators().power(*index).0;
        let late_power: u64 = self.delays.keys().filter(|it| late.contains(**it)).map(power).sum();
        self.congested =
            2 * late_power > self.delays.keys().chain(&chain.epoch().me).map(power).sum();
    }

    pub fn on_tick(&mut self, chain: &Chain, silent: &Bitmap) {
        self.late.on_tick(chain, silent);
        if self.latest.len() >= LEAST_SAMPLES {
            let sixth = self.latest.len() / 6;
            self.quick_delay = *std::mem::take(&mut self.latest).select_nth_unstable(sixth).1;
        }
    }
}
