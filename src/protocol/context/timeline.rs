//! What execution has settled about the heights to come: their views and their application hashes.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::chain::{AppHash, ConsensusParams, Height, NodeId, ValidatorIndex, VoteKey};
use crate::protocol::Executed;
use crate::topology::Plan;

/// The heights under one view: its plan, and the index that this node has in it.
#[derive(Clone, Debug)]
pub struct Epoch {
    pub plan: Arc<Plan>,
    pub me: Option<ValidatorIndex>,
}

#[derive(Debug)]
pub struct Timeline {
    keys: (NodeId, VoteKey),
    execution_lag: u64,
    view_delay: u64,
    executed: Height,
    app_hashes: BTreeMap<Height, AppHash>,
    oldest: Epoch,
    oldest_from: Height,
    later: BTreeMap<Height, Epoch>,
}

impl Epoch {
    /// A seat whose vote key has been replaced is no longer this node's, though the id is the same.
    fn new(plan: Arc<Plan>, keys: &(NodeId, VoteKey)) -> Self {
        let seat = plan.validators().iter().find(|(_, it)| (it.id, it.vote_key) == *keys);
        Self { me: seat.map(|(index, _)| index), plan }
    }
}

impl Timeline {
    /// `None` if a plan or an application hash is missing.
    pub fn new(
        keys: (NodeId, VoteKey),
        params: &ConsensusParams,
        executed: Height,
        app_hashes: BTreeMap<Height, AppHash>,
        plans: BTreeMap<Height, Arc<Plan>>,
    ) -> Option<Self> {
        let execution_lag = params.execution_lag.into();
        let mut later: BTreeMap<_, _> =
            plans.into_iter().map(|(from, plan)| (from, Epoch::new(plan, &keys))).collect();
        let (oldest_from, oldest) =
            later.pop_first().filter(|(from, _)| *from <= executed.next())?;
        (0..execution_lag).all(|back| app_hashes.contains_key(&executed.minus(back))).then_some(
            Self {
                keys,
                execution_lag,
                view_delay: params.view_delay.into(),
                executed,
                app_hashes,
                oldest,
                oldest_from,
                later,
            },
        )
    }

    pub fn executed(&self) -> Height {
        self.executed
    }

    /// The last height whose view and application hash are known. A slow application holds it back,
    /// and with it the whole pipeline.
    pub fn horizon(&self) -> Height {
        self.executed.plus(self.execution_lag)
    }

    /// Whether the view at `height` is known. Earlier views are lost in a restart.
    pub fn knows(&self, height: Height) -> bool {
        (self.oldest_from..=self.horizon()).contains(&height)
    }

    /// Right for the heights that it [`Self::knows`].
    pub fn at(&self, height: Height) -> &Epoch {
        self.later.range(..=height).next_back().map_or(&self.oldest, |(_, epoch)| epoch)
    }

    /// The epoch at `height`, then those that follow it.
    pub fn from(&self, height: Height) -> impl Iterator<Item = &Epoch> {
        std::iter::once(self.at(height))
            .chain(self.later.range(height.next()..).map(|(_, epoch)| epoch))
    }

    /// Whether a new view comes into force at `height` or later.
    pub fn has_pending_view(&self, height: Height) -> bool {
        self.later.range(height..).next().is_some()
    }

    /// The hash that the header at `height` must carry.
    pub fn app_hash_in(&self, height: Height) -> Option<&AppHash> {
        self.app_hashes.get(&height.minus(self.execution_lag))
    }

    /// The application's hash after `height`, if that is one of the last few that executed.
    pub fn app_hash_after(&self, height: Height) -> Option<&AppHash> {
        self.app_hashes.get(&height)
    }

    /// Whether the same keys hold the same powers at `height` as at the one before.
    pub fn keeps_powers(&self, height: Height) -> bool {
        let (before, after) = (&self.at(height.minus(1)).plan, &self.at(height).plan);
        Arc::ptr_eq(before, after) || before.validators() == after.validators()
    }

    /// `floor` is the lowest height whose plan is still of use.
    pub fn record(&mut self, executed: Executed, floor: Height) {
        self.executed = executed.height;
        self.app_hashes.insert(executed.height, executed.app_hash);
        self.app_hashes =
            self.app_hashes.split_off(&executed.height.next().minus(self.execution_lag));
        if let Some(plan) = executed.plan {
            self.later.insert(executed.height.plus(self.view_delay), Epoch::new(plan, &self.keys));
        }
        while let Some(first) = self.later.first_entry().filter(|first| *first.key() <= floor) {
            (self.oldest_from, self.oldest) = first.remove_entry();
        }
    }
}
