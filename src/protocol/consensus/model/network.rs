//! The second stage: every order in which three correct validators can be made to form quorums.

use std::collections::HashMap;
use std::sync::Mutex;

use stateright::{Model, Property};

use super::universe::{Bounds, Set, Universe, holds_none, members};
use super::validator::Ability;
use crate::chain::{Height, Round, Subject, VoteKind};

pub const AGREEMENT: &str = "no two blocks are decided at one height";
pub const FINAL_PARENTS: &str = "no rival of a decided block's ancestor is decided";

/// The quorums that each correct validator has given its vote to.
type State = [Set; 3];

pub struct Network {
    bounds: Bounds,
    universe: Universe,
    abilities: Vec<Ability>,
    /// For a set of votes, each least set of quorums on which one validator can cast them all.
    needs: Mutex<HashMap<Set, Vec<Set>>>,
}

fn quorums(state: &State) -> Set {
    state[0] | state[1] | state[2]
}

impl Network {
    pub fn new(bounds: Bounds, mut abilities: Vec<Ability>) -> Self {
        abilities.sort_by_key(|ability| ability.heard.count_ones());
        Self { bounds, universe: Universe::new(bounds.levels), abilities, needs: Mutex::default() }
    }

    fn can_cast(&self, votes: Set, quorums: Set) -> bool {
        let mut needs = self.needs.lock().unwrap();
        let needs = needs.entry(votes).or_insert_with(|| {
            let mut least: Vec<Set> = Vec::new();
            for Ability { heard, .. } in self.abilities.iter().filter(|a| votes & !a.cast == 0) {
                if least.iter().all(|fewer| fewer & !heard != 0) {
                    least.push(*heard);
                }
            }
            least
        });
        needs.iter().any(|needed| needed & !quorums == 0)
    }

    /// The least sets of correct validators that make a quorum with the Byzantine one.
    fn coalitions(&self, height: Height) -> &'static [&'static [usize]] {
        if self.bounds.reweighted && height > Height(1) {
            &[&[0]]
        } else {
            &[&[0, 1], &[0, 2], &[1, 2]]
        }
    }

    fn formed(&self, state: &State) -> impl Iterator<Item = &Subject> {
        members(quorums(state)).map(|at| &self.universe.subjects[at])
    }

    fn decides(&self, state: &State, height: u64) -> bool {
        let decision = |s: &Subject| (s.instance.height.0, s.kind) == (height, VoteKind::Precommit);
        quorums(state) & self.universe.select(decision) != 0
    }

    /// Whether a block at height 1 is decided in a later round, after `earlier` had a quorum.
    fn decides_despite(&self, state: &State, earlier: fn(&Subject, &Subject) -> bool) -> bool {
        self.formed(state)
            .filter(|s| s.instance.height == Height(1) && s.kind == VoteKind::Precommit)
            .filter(|decision| decision.round > Round::FIRST)
            .any(|decision| self.formed(state).any(|other| earlier(other, decision)))
    }
}

impl Model for Network {
    type State = State;
    type Action = (Subject, &'static [usize]);

    fn init_states(&self) -> Vec<State> {
        vec![[0; 3]]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Self::Action>) {
        let formed = quorums(state);
        let open =
            self.universe.subjects.iter().enumerate().filter(|(at, _)| formed >> at & 1 == 0);
        for (at, subject) in open.filter(|_| self.universe.is_sound(formed)) {
            let willing = state.map(|given| self.can_cast(given | 1 << at, formed));
            let coalitions = self.coalitions(subject.instance.height).iter();
            let able = coalitions.filter(|signers| signers.iter().all(|signer| willing[*signer]));
            actions.extend(able.map(|signers| (*subject, *signers)));
        }
    }

    fn next_state(&self, state: &State, (subject, signers): Self::Action) -> Option<State> {
        let mut state = *state;
        signers.iter().for_each(|signer| state[*signer] |= self.universe.set_of(&subject));
        // Validators of equal power are interchangeable.
        state[usize::from(self.bounds.reweighted)..].sort_unstable();
        Some(state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        let (always, sometimes) = (Property::<Self>::always, Property::<Self>::sometimes);
        let mut properties = vec![
            always("a step has one quorum at most", |model, state| {
                holds_none(quorums(state), &model.universe.rivals_in_step)
            }),
            always(AGREEMENT, |model, state| {
                holds_none(quorums(state), &model.universe.rival_decisions)
            }),
            always(FINAL_PARENTS, |model, state| {
                holds_none(quorums(state), &model.universe.rival_ancestors)
            }),
            sometimes("every height is decided", |model, state| {
                (1..=model.bounds.levels.len() as u64).all(|height| model.decides(state, height))
            }),
            sometimes("a block is decided after a quorum prevoted another", |model, state| {
                model.decides_despite(state, |other, decision| {
                    other.instance == decision.instance && other.block != decision.block
                })
            }),
        ];
        if self.bounds.levels.len() == 1 {
            return properties;
        }
        properties.push(sometimes("a quorum prevotes on a parent that loses", |model, state| {
            model.decides_despite(state, |other, decision| {
                other.instance.height == Height(2) && Some(other.instance.parent) != decision.block
            })
        }));
        let leaps =
            |model: &Self, state: &State| model.decides(state, 2) && !model.decides(state, 1);
        properties.push(if self.bounds.early_precommit && !self.bounds.reweighted {
            sometimes("a block has its precommits before its parent", leaps)
        } else {
            always("no block has its precommits before its parent", |model, state| {
                model.bounds.bug.is_some() || model.decides(state, 1) || !model.decides(state, 2)
            })
        });
        properties
    }
}
