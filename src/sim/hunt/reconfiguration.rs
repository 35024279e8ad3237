//! Changes of view that operators want, and keep asking for until they are made.

use crate::chain::{ChainId, Entry, MockKeys, NodeId, Power, Request, Signer, ValidatorUpdate};
use crate::topology::{Membership, View};

const NEW_ADDRESS: &str = "moved:1";

/// A change to the node that holds `keys`.
#[derive(Clone, Copy, Debug)]
pub struct Reconfiguration {
    pub keys: u64,
    pub change: Change,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// Admits, reweighs or removes, by the approval of all correct validators.
    Power(u64),
    Leave,
    Move,
    Expose,
}

impl Reconfiguration {
    pub fn is_done(&self, view: &View) -> bool {
        let id = MockKeys(self.keys).id();
        match self.change {
            Change::Power(power) => view.power_of(&id) == Power(power),
            Change::Leave => view.index_of(&id).is_none(),
            Change::Move => view.iter().any(|(_, member)| member.entry.address == self.address()),
            // The links that hold the graph together stay visible, so there is nothing to wait for.
            Change::Expose => true,
        }
    }

    fn address(&self) -> String {
        format!("v{}.{NEW_ADDRESS}", self.keys)
    }

    /// What the operator of `asker` should request, given that node's membership state.
    pub fn request(
        &self,
        asker: NodeId,
        membership: &Membership,
        chain: &ChainId,
    ) -> Option<Request> {
        let keys = MockKeys(self.keys);
        let (id, own) = (keys.id(), asker == keys.id());
        match self.change {
            Change::Expose => own.then_some(Request::Expose(Some(2))),
            _ if self.is_done(membership.latest_view()) => None,
            Change::Leave => own.then_some(Request::Leave),
            Change::Move => own.then(|| Request::Move(self.address())),
            Change::Power(power) if own && membership.latest_view().index_of(&id).is_none() => {
                let entry =
                    Entry::new(&keys, "new".into(), String::new(), self.address(), Power(power));
                let asked = membership.candidates().any(|candidate| candidate.entry.id == id);
                (!asked).then(|| Request::join(chain, &keys, entry, None))
            }
            Change::Power(power) => {
                let update = ValidatorUpdate { id, power: Power(power) };
                let mut motions =
                    membership.motions().into_iter().filter(|motion| motion.update == update);
                let given = motions.any(|motion| motion.approvers.contains(&asker));
                (!given).then_some(Request::Approve(update))
            }
        }
    }
}
