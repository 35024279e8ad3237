//! What the application is told about the validators.

use std::cmp::Reverse;

use crate::app::{Validator, Voter, comet};
use crate::chain::{Bitmap, Entry, Genesis, Header, Height};
use crate::node::storage::Absentees;
use crate::topology::Membership;

pub struct Participants {
    pub proposer: [u8; 32],
    /// The validators of the height before.
    pub voters: Vec<Voter>,
    pub absentees: Absentees,
    pub next_view: Option<[u8; 32]>,
}

pub fn validator(entry: &Entry) -> Validator {
    Validator { id: entry.id.0, power: entry.power.0 }
}

/// Whom the application of an imported chain is told of as absent in the block after `membership`.
pub fn absentees(genesis: &Genesis, membership: &Membership) -> Absentees {
    if genesis.imported.is_none() {
        return Absentees::default();
    }
    Absentees { silent: membership.listed_by_most(), awaited: membership.awaited().collect() }
}

impl Participants {
    /// `membership` is from before `header`, and has every view that was made before it.
    pub fn of(
        genesis: &Genesis,
        header: &Header,
        membership: &Membership,
        absentees: Absentees,
    ) -> Self {
        let author = membership.view_at(header.height).and_then(|view| view.member(header.author));
        let proposer = author.map_or([0; 32], |author| membership.first_id(&author.entry.id).0);
        let view_at = |height| membership.view_at(height).map(|view| view.id);
        let mut this = Self {
            proposer,
            voters: voters(genesis, membership, header.height, &header.absent, &absentees),
            absentees,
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
        let absentees = absentees(genesis, membership);
        let voters = voters(genesis, membership, height, &Bitmap::default(), &absentees);
        Self { proposer, voters, absentees, next_view: next_view(genesis, membership, height) }
    }
}

fn next_view(genesis: &Genesis, membership: &Membership, height: Height) -> Option<[u8; 32]> {
    let view = membership.view_at(height.next()).filter(|_| genesis.names_next_view());
    view.map(|view| view.hash().0)
}

/// `reported` is one author's word. The application of an imported chain slashes for absence, so
/// there only `absentees` count.
fn voters(
    genesis: &Genesis,
    membership: &Membership,
    height: Height,
    reported: &Bitmap,
    absentees: &Absentees,
) -> Vec<Voter> {
    let view = membership.view_at(height.minus(1)).filter(|_| height > genesis.first_height());
    let Some(view) = view else { return Vec::new() };
    let is_imported = genesis.imported.is_some();
    let members = view.iter().map(|(index, member)| Voter {
        validator: Validator {
            id: membership.first_id(&member.entry.id).0,
            ..validator(&member.entry)
        },
        absent: if is_imported {
            absentees.silent.contains(&member.entry.id)
        } else {
            reported.contains(index)
        },
    });
    let awaited = absentees
        .awaited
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
    use crate::chain::{
        BlockId, Body, HeaderFields, Imported, InstanceId, MockVerifier, Power, ValidatorIndex,
    };
    use crate::topology::Blueprint;

    const SUSPECT: ValidatorIndex = ValidatorIndex(6);

    /// Validators 0 and 1 hold 60 of the power of 100. The last 5 hold 8 each.
    fn genesis(imported: Option<Imported>) -> Genesis {
        let mut genesis = Genesis { imported, ..Blueprint::new(7).mock_genesis() };
        for (index, entry) in genesis.validators.iter_mut().enumerate() {
            entry.power = Power(if index < 2 { 30 } else { 8 });
        }
        genesis
    }

    /// In how many of 60 blocks the application hears that the suspect is absent. It authors none,
    /// so it is suspended. The `accusers` list it in all of theirs.
    fn absences(genesis: &Genesis, accusers: &[u16]) -> usize {
        let mut membership = Membership::new(genesis);
        let is_absent = |height: &u64| {
            let instance = InstanceId { height: Height(*height), parent: BlockId([0; 32]) };
            let (author, time_ms) = ((height % 6) as u16, genesis.time_ms + height);
            let header = Header::new(HeaderFields {
                absent: accusers.contains(&author).then_some(SUSPECT).into_iter().collect(),
                ..HeaderFields::of(instance, ValidatorIndex(author), time_ms, &Body::default())
            });
            let told =
                Participants::of(genesis, &header, &membership, absentees(genesis, &membership));
            membership.begin_block(&header, &MockVerifier);
            membership.end_block(&[]);
            *height > 60 && told.voters.iter().any(|voter| voter.absent)
        };
        let count = (1..=120).filter(is_absent).count();
        assert!(!membership.view_at(Height(120)).unwrap().is_active(SUSPECT));
        count
    }

    #[test]
    fn on_an_imported_chain_a_minority_with_most_seats_neither_forges_absence_nor_hides_it() {
        let genesis = genesis(Some(Imported::mock()));
        assert_eq!([absences(&genesis, &[2, 3, 4, 5]), absences(&genesis, &[0, 1])], [0, 60]);
    }

    #[test]
    fn on_another_chain_absence_is_each_authors_word() {
        assert_eq!(absences(&genesis(None), &[2, 3, 4, 5]), 40);
    }
}
