//! What the application is told about the validators.

use std::cmp::Reverse;

use crate::app::{Validator, Voter, comet};
use crate::chain::{Bitmap, Entry, Genesis, Header, Height, ValidatorUpdate};
use crate::topology::Membership;

pub struct Participants {
    pub proposer: [u8; 32],
    /// The validators of the height before.
    pub voters: Vec<Voter>,
    /// Those among `voters` that are in no view.
    pub awaited: Vec<ValidatorUpdate>,
    pub next_view: Option<[u8; 32]>,
}

pub fn validator(entry: &Entry) -> Validator {
    Validator { id: entry.id.0, power: entry.power.0 }
}

/// The nodes that the application of an imported chain has bonded, and that have not joined. It is
/// told that they are absent, so that it jails them as it would under CometBFT.
pub fn awaited(genesis: &Genesis, membership: &Membership) -> Vec<ValidatorUpdate> {
    membership.awaited().filter(|_| genesis.imported.is_some()).collect()
}

impl Participants {
    /// `membership` is from before `header`, and has every view that was made before it.
    pub fn of(
        genesis: &Genesis,
        header: &Header,
        membership: &Membership,
        awaited: Vec<ValidatorUpdate>,
    ) -> Self {
        let author = membership.view_at(header.height).and_then(|view| view.member(header.author));
        let proposer = author.map_or([0; 32], |author| author.entry.id.0);
        let view_at = |height| membership.view_at(height).map(|view| view.id);
        let mut this = Self {
            proposer,
            voters: voters(genesis, membership, header.height, &header.absent, &awaited),
            awaited,
            next_view: genesis.names_next_view().then_some(header.view.0),
        };
        // Hashing a large view at every height would slow execution.
        if view_at(header.height) != view_at(header.height.next()) {
            this.next_view = next_view(genesis, membership, header.height);
        }
        this
    }

    /// For a block at `height` that `proposer` has yet to make.
    pub fn expected(
        genesis: &Genesis,
        membership: &Membership,
        height: Height,
        proposer: [u8; 32],
    ) -> Self {
        let awaited = awaited(genesis, membership);
        let voters = voters(genesis, membership, height, &Bitmap::default(), &awaited);
        Self { proposer, voters, awaited, next_view: next_view(genesis, membership, height) }
    }
}

fn next_view(genesis: &Genesis, membership: &Membership, height: Height) -> Option<[u8; 32]> {
    let view = membership.view_at(height.next()).filter(|_| genesis.names_next_view());
    view.map(|view| view.hash().0)
}

/// `reported` is one author's word. The application of an imported chain slashes for absence, so
/// there it counts only against a validator that the majority of the power has suspended.
fn voters(
    genesis: &Genesis,
    membership: &Membership,
    height: Height,
    reported: &Bitmap,
    awaited: &[ValidatorUpdate],
) -> Vec<Voter> {
    let view = membership.view_at(height.minus(1)).filter(|_| height > genesis.first_height());
    let Some(view) = view else { return Vec::new() };
    let is_imported = genesis.imported.is_some();
    let members = view.iter().map(|(index, member)| Voter {
        validator: validator(&member.entry),
        absent: reported.contains(index) && !(is_imported && view.is_active(index)),
    });
    let awaited = awaited
        .iter()
        .filter(|it| view.index_of(&it.id).is_none())
        .map(|it| Voter { validator: Validator { id: it.id.0, power: it.power.0 }, absent: true });
    let mut voters: Vec<_> = members.chain(awaited).collect();
    if is_imported {
        voters.sort_by_cached_key(|it| {
            (Reverse(it.validator.power), comet::address(&it.validator.id))
        });
    }
    voters
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chain::{AppParams, Imported, ValidatorIndex};
    use crate::topology::Blueprint;

    #[test]
    fn one_authors_word_makes_nobody_absent_on_an_imported_chain() {
        let absent = |imported| {
            let genesis = Genesis { imported, ..Blueprint::new(4).mock_genesis() };
            let reported = [ValidatorIndex(1)].into_iter().collect();
            let voters = voters(&genesis, &Membership::new(&genesis), Height(2), &reported, &[]);
            voters.iter().filter(|voter| voter.absent).count()
        };
        let consensus_params = AppParams::with_max_bytes(1000);
        let imported =
            Imported { initial_height: Height(1), lists_validators: false, consensus_params };
        assert_eq!([None, Some(imported)].map(absent), [1, 0]);
    }
}
