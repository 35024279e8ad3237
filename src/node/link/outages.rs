//! What the links tell the operator: which peers cannot be reached, why, and by what name.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Network, lock};
use crate::chain::NodeId;
use crate::node::health::Names;

/// A peer that has been dialled in vain for some time.
#[derive(Clone, Debug)]
pub struct Unreached {
    pub id: NodeId,
    pub address: String,
    /// Why the last dial failed.
    pub reason: String,
}

/// Its lock may be taken while the table's is held, but not the other way round.
#[derive(Default)]
pub struct Outages {
    names: Arc<Names>,
    unreached: BTreeMap<NodeId, Unreached>,
}

impl Network {
    pub fn set_names(&self, names: Arc<Names>) {
        lock(&self.outages).names = names;
    }

    pub(super) fn name_of(&self, peer: &NodeId) -> String {
        lock(&self.outages).names.of_id(peer)
    }

    /// `begins` if the failures have just become an outage.
    pub(super) fn note_failure(&self, peer: Unreached, begins: bool) {
        let unreached = &mut lock(&self.outages).unreached;
        if begins || unreached.contains_key(&peer.id) {
            unreached.insert(peer.id, peer);
        }
    }

    pub(super) fn end_outage(&self, peer: &NodeId) {
        lock(&self.outages).unreached.remove(peer);
    }

    /// It also forgets the peers that are no longer dialled.
    pub fn unreached(&self) -> Vec<Unreached> {
        let missing = self.missing_links();
        let unreached = &mut lock(&self.outages).unreached;
        unreached.retain(|id, _| missing.contains(id));
        unreached.values().cloned().collect()
    }
}
