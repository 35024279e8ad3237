//! An allowance for each peer, which a validator cannot renew by reconnecting.

use std::collections::BTreeMap;

use crate::chain::NodeId;
use crate::protocol::LinkId;
use crate::protocol::context::Chain;
use crate::protocol::peers::PeerState;

/// It holds one entry for each live link, and at most one for each other validator.
#[derive(Debug)]
pub struct Accounts<T> {
    linked: BTreeMap<LinkId, T>,
    unlinked: BTreeMap<NodeId, T>,
}

impl<T> Default for Accounts<T> {
    fn default() -> Self {
        Self { linked: BTreeMap::new(), unlinked: BTreeMap::new() }
    }
}

impl<T> Accounts<T> {
    pub fn on_link_up(&mut self, link: LinkId, id: &NodeId, fresh: T) {
        self.linked.insert(link, self.unlinked.remove(id).unwrap_or(fresh));
    }

    /// A guest's account is dropped, since it can come back under another name anyway.
    pub fn on_link_down(&mut self, link: LinkId, peer: &PeerState) {
        if let Some(account) = self.linked.remove(&link).filter(|_| peer.is_validator()) {
            self.unlinked.insert(peer.id(), account);
        }
    }

    pub fn on_new_view(&mut self, chain: &Chain) {
        self.unlinked.retain(|id, _| chain.index_of(id).is_some());
    }

    pub fn get(&self, link: LinkId) -> Option<&T> {
        self.linked.get(&link)
    }

    pub fn get_mut(&mut self, link: LinkId) -> Option<&mut T> {
        self.linked.get_mut(&link)
    }

    pub fn all_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.linked.values_mut().chain(self.unlinked.values_mut())
    }
}
