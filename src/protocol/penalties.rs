//! Which validators this node has found slow at one duty, such as proposing or relaying.
//!
//! A penalty ends when its time is up, or sooner if the validator does the duty on time often
//! enough in a row. Both double with each relapse, so a validator that keeps failing costs the chain
//! less and less. One that has been suspended has no duties, and must wait its time out.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Moment;
use super::context::Chain;
use super::time::millis;
use crate::chain::{Bitmap, Height, NodeId};

const MAX_DOUBLINGS: u32 = 3;

/// After this long without a penalty, the next counts as a first one. No penalty lasts longer.
const FORGIVEN: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, Debug)]
pub struct Penalty {
    /// The head when it began.
    pub since: Height,
    pub relapses: u32,
    until: Moment,
    on_time: u32,
}

/// It holds at most one entry for each validator.
#[derive(Debug, Default)]
pub struct Penalties(BTreeMap<NodeId, Penalty>);

impl Penalties {
    /// The penalty of `id`, if one is in force.
    pub fn get(&self, id: &NodeId, now: Moment) -> Option<&Penalty> {
        self.0.get(id).filter(|penalty| now < penalty.until)
    }

    pub fn is_any_in_force(&self, now: Moment) -> bool {
        self.0.values().any(|penalty| now < penalty.until)
    }

    /// The validators at the head whose penalty is in force and is `wanted`.
    pub fn select(&self, chain: &Chain, wanted: impl Fn(&NodeId, &Penalty) -> bool) -> Bitmap {
        let in_force = self.0.iter().filter(|(id, it)| chain.now() < it.until && wanted(id, it));
        in_force.filter_map(|(id, _)| chain.epoch().plan.validators().index_of(id)).collect()
    }

    /// Starts or prolongs a penalty. A slow validator that is tried again wastes about Δ a turn, for
    /// a lap and then until its suspension is in force. A first penalty is long enough that even a
    /// third of the validators waste a sixth of the time that way.
    pub fn on_late(&mut self, chain: &Chain, id: NodeId) {
        let (now, since) = (chain.now(), chain.head().height);
        let (since, relapses) = match self.0.get(&id) {
            Some(last) if now < last.until => (last.since, last.relapses),
            Some(last) if now - last.until < FORGIVEN => {
                (since, MAX_DOUBLINGS.min(last.relapses + 1))
            }
            _ => (since, 0),
        };
        let validators = chain.epoch().plan.validators().iter().count() as u32;
        let params = &chain.params().consensus;
        let length = millis(params.delta_ms) * ((2 * (validators + params.view_delay)) << relapses);
        self.0
            .insert(id, Penalty { since, relapses, until: now + length.min(FORGIVEN), on_time: 0 });
    }

    pub fn on_time(&mut self, id: &NodeId, now: Moment) {
        if let Some(penalty) = self.0.get_mut(id).filter(|penalty| now < penalty.until) {
            penalty.on_time += 1;
            if penalty.on_time >= 1 << penalty.relapses {
                penalty.until = now;
            }
        }
    }

    /// Drops the penalties of former validators, and ends those of `silent` ones, which are down
    /// rather than slow. Their next still counts as a relapse.
    pub fn on_tick(&mut self, chain: &Chain, silent: &Bitmap) {
        self.0.retain(|id, penalty| {
            let index = chain.index_of(id);
            if index.is_some_and(|index| silent.contains(index)) {
                penalty.until = penalty.until.min(chain.now());
            }
            index.is_some()
        });
    }
}
