//! Changes of view that operators want, and keep asking for until they are made.

use std::collections::BTreeSet;

use crate::chain::{
    ChainId, Entry, Height, LATEST_RULES, Link, MockKeys, NewKeys, NodeId, Params, Power, Request,
    Settings, Signer, Upgrade, ValidatorIndex, ValidatorUpdate,
};
use crate::topology::{Membership, View};

const NEW_ADDRESS: &str = "moved:1";

const VISIBLE_LINKS: u16 = 2;

/// What a new key's number is above that of the key it replaces. No guest's name gets that far.
pub const NEW_KEYS: u64 = 1 << 32;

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
    /// The same, by a validator update of the application.
    PowerByApplication(u64),
    Leave,
    Move,
    /// Limits its visible links. Those that hold the graph together may stay visible as well.
    Expose,
    /// Replaces both its keys.
    Rekey,
    /// Of the whole chain: all correct validators vote for these.
    Settings(Params),
}

impl Reconfiguration {
    pub fn is_done(&self, view: &View) -> bool {
        let id = MockKeys(self.keys).id();
        match self.change {
            Change::Power(power) | Change::PowerByApplication(power) => {
                view.power_of(&id) == Power(power)
            }
            Change::Rekey => view.index_of(&MockKeys(self.keys + NEW_KEYS).id()).is_some(),
            Change::Settings(params) => view.params == Some(params),
            Change::Leave => view.index_of(&id).is_none(),
            Change::Move => view.iter().any(|(_, member)| member.entry.address == self.address()),
            Change::Expose => view
                .index_of(&id)
                .is_some_and(|index| spare_visible_links(view, index) <= VISIBLE_LINKS.into()),
        }
    }

    fn address(&self) -> String {
        format!("v{}.{NEW_ADDRESS}", self.keys)
    }

    /// What the application should return, unless `view` has it already.
    pub fn update(&self, view: &View) -> Option<ValidatorUpdate> {
        let Change::PowerByApplication(power) = self.change else { return None };
        let update = ValidatorUpdate { id: MockKeys(self.keys).id(), power: Power(power) };
        (!self.is_done(view)).then_some(update)
    }

    /// What the operator of `asker` should request, given that node's membership state, and the
    /// `rules` of the chain.
    pub fn request(
        &self,
        rules: u8,
        asker: NodeId,
        membership: &Membership,
        chain: &ChainId,
    ) -> Option<Request> {
        let keys = MockKeys(self.keys);
        let (id, own) = (keys.id(), asker == keys.id());
        match self.change {
            _ if self.is_done(membership.latest_view()) => None,
            Change::Rekey | Change::Settings(_) if rules < LATEST_RULES => {
                let given =
                    membership.upgrades(u64::MAX).iter().any(|it| it.approvers.contains(&asker));
                let upgrade = Upgrade { version: LATEST_RULES, from: Height(1) };
                (!given).then(|| Request::Approve(upgrade.as_update()))
            }
            Change::Rekey => own.then(|| {
                Request::Rekey(Box::new(NewKeys::new(chain, &id, &MockKeys(self.keys + NEW_KEYS))))
            }),
            Change::Settings(params) => {
                let given =
                    membership.settings_motions().iter().any(|it| it.approvers.contains(&asker));
                (!given).then(|| Request::Set(Settings::of(&params, |_| true)))
            }
            Change::Expose => own.then_some(Request::Expose(Some(VISIBLE_LINKS))),
            Change::Leave => own.then_some(Request::Leave),
            Change::Move => own.then(|| Request::Move(self.address())),
            Change::Power(power) | Change::PowerByApplication(power)
                if own && membership.latest_view().index_of(&id).is_none() =>
            {
                let entry =
                    Entry::new(&keys, "new".into(), String::new(), self.address(), Power(power));
                let asked = membership.candidates().any(|candidate| candidate.entry.id == id);
                (!asked).then(|| Request::join(chain, &keys, entry, None))
            }
            Change::PowerByApplication(_) => None,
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

/// How many visible links of `index` the graph could do without, taking each by itself.
fn spare_visible_links(view: &View, index: ValidatorIndex) -> usize {
    let own = view.links.iter().filter(|link| !link.hidden && link.between.contains(&index));
    own.filter(|link| is_connected_without(view, link)).count()
}

/// Whether the other visible links reach every member through active ones.
fn is_connected_without(view: &View, omitted: &Link) -> bool {
    let start = view.iter().map(|(index, _)| index).find(|index| view.is_active(*index));
    let (mut reached, mut frontier) = (BTreeSet::from_iter(start), Vec::from_iter(start));
    while let Some(node) = frontier.pop() {
        let links = view.links.iter().filter(|link| !link.hidden && *link != omitted);
        let next = links.filter_map(|link| link.far_end(node));
        frontier.extend(next.filter(|next| reached.insert(*next) && view.is_active(*next)));
    }
    reached.len() == view.iter().count()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::Blueprint;

    #[test]
    fn exposing_is_done_once_all_but_two_visible_links_are_needed() {
        let is_done = |visible: fn([u16; 2]) -> bool| {
            let mut view = View::from_genesis(&Blueprint::new(5).mock_genesis());
            for link in &mut view.links {
                link.hidden = !visible(link.between.map(|end| end.0));
            }
            Reconfiguration { keys: 0, change: Change::Expose }.is_done(&view)
        };
        assert!(!is_done(|_| true));
        assert!(!is_done(|ends| ends != [0, 4]));
        assert!(is_done(|ends| ends != [0, 4] && ends != [0, 3]));
        // The centre of a star can hide nothing.
        assert!(is_done(|ends| ends.contains(&0)));
    }
}
