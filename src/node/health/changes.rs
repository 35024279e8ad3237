//! Logs who joined, left, was suspended, returned or has new keys when a view comes into force.

use super::names::Names;
use crate::chain::{Entry, Height, NodeId};
use crate::topology::{Member, Standing, View};

/// New keys change the id, and leave the rest of the entry in its slot.
fn is_same_seat(a: &Entry, b: &Entry) -> bool {
    a.id == b.id || (&a.name, &a.address) == (&b.name, &b.address)
}

/// What happened to each validator, with its power afterwards.
fn between(old: &View, new: &View) -> Vec<(NodeId, &'static str, u64)> {
    let find = |view: &'_ View, id| view.index_of(id).and_then(|at| view.member(at)).cloned();
    let mut changes = Vec::new();
    for (index, Member { entry, standing }) in new.iter() {
        let mut note = |what| changes.push((entry.id, what, entry.power.0));
        // A validator keeps its slot, so nearly all are found without a search.
        let in_slot = old.member(index).filter(|it| is_same_seat(&it.entry, entry)).cloned();
        let Some(before) = in_slot.or_else(|| find(old, &entry.id)) else {
            note("a validator joined");
            continue;
        };
        match (before.standing, standing) {
            (Standing::Active, Standing::Suspended) => note("a validator was suspended"),
            (Standing::Suspended, Standing::Active) => note("a validator returned"),
            _ => {}
        }
        if before.entry.vote_key != entry.vote_key {
            note("a validator has new keys");
        }
        if before.entry.power != entry.power {
            note("a validator's power changed");
        }
    }
    for (index, Member { entry, .. }) in old.iter() {
        let stays = new.member(index).is_some_and(|it| is_same_seat(&it.entry, entry));
        if !stays && new.index_of(&entry.id).is_none() {
            changes.push((entry.id, "a validator left", 0));
        }
    }
    changes
}

pub fn log((old, old_names): (&View, &Names), (new, names): (&View, &Names), height: Height) {
    for (id, what, power) in between(old, new) {
        let name = if power == 0 { old_names } else { names }.of_id(&id);
        tracing::info!(name, %id, power, view = new.id, height = height.0, "{what}");
    }
    if old.params != new.params {
        tracing::info!(view = new.id, height = height.0, "the chain's settings changed");
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chain::Power;
    use crate::topology::Blueprint;

    #[test]
    fn each_change_of_a_member_is_found_in_both_directions() {
        let old = View::from_genesis(&Blueprint::new(4).mock_genesis());
        let mut new = old.clone();
        new.members[0] = None;
        new.members[1].as_mut().unwrap().standing = Standing::Suspended;
        new.members[2].as_mut().unwrap().entry.power = Power(7);
        let words = |old, new| between(old, new).iter().map(|it| &it.1[11..]).collect::<Vec<_>>();
        assert_eq!(words(&old, &new), [" was suspended", "'s power changed", " left"]);
        assert_eq!(words(&new, &old), [" joined", " returned", "'s power changed"]);
        let mut rekeyed = old.clone();
        let entry = &mut rekeyed.members[3].as_mut().unwrap().entry;
        (entry.id.0, entry.vote_key.0) = ([0; 32], [0; 48]);
        assert_eq!(words(&old, &rekeyed), [" has new keys"]);
    }
}
