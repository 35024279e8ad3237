//! The first stage: all that one correct validator can be made to do.
//!
//! A move delivers the facts for one vote or commit just in time. One that has no effect is not
//! made, as its facts can still be delivered with a later one.

use std::collections::BTreeSet;
use std::sync::Mutex;

use stateright::{Model, Property};

use super::universe::{Bounds, GENESIS, Set, Universe, ancestor, earlier};
use crate::chain::{BlockId, Height, InstanceId, Round, Subject, VoteKind};
use crate::planted;
use crate::protocol::consensus::{Consensus, Fact, Output, Rules, Timer};

/// A validator can have cast these votes for blocks, having heard of these quorums.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ability {
    pub cast: Set,
    pub heard: Set,
}

pub struct Validator {
    bounds: Bounds,
    universe: Universe,
    /// All but restarts, each with the quorum that it brings.
    moves: Vec<(InstanceId, Move, Set)>,
    abilities: Mutex<BTreeSet<Ability>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct State {
    consensus: Consensus,
    /// The vote log. A vote that a crash kept out of it has not left the node.
    log: Vec<Subject>,
    heard: Set,
    restarts: u8,
    misbehaved: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Move {
    /// `justified` is whether the prevotes of `valid_round` come with it.
    Propose {
        round: Round,
        block: BlockId,
        valid_round: Option<Round>,
        justified: bool,
    },
    /// The timers of this round expire, until one of them brings a nil vote.
    TimeOut(Round),
    GiveUp(Round),
    Quorum(Subject),
    /// The commits from this instance on were not yet durable.
    Restart,
}

impl Validator {
    pub fn new(bounds: Bounds) -> Self {
        let universe = Universe::new(bounds.levels);
        let mut moves = Vec::new();
        for subject @ &Subject { instance, round, kind, block } in &universe.subjects {
            moves.push((instance, Move::Quorum(*subject), universe.set_of(subject)));
            let (VoteKind::Prevote, Some(block)) = (kind, block) else { continue };
            let propose =
                |valid_round, justified| Move::Propose { round, block, valid_round, justified };
            moves.push((instance, propose(None, false), 0));
            for valid_round in (0..round.0).map(Round) {
                let prevotes = universe.set_of(&Subject { round: valid_round, ..*subject });
                moves.push((instance, propose(Some(valid_round), true), prevotes));
                moves.push((instance, propose(Some(valid_round), false), 0));
            }
            if !moves.contains(&(instance, Move::TimeOut(round), 0)) {
                moves.push((instance, Move::TimeOut(round), 0));
                moves.extend(bounds.skip_early.then_some((instance, Move::GiveUp(round), 0)));
                moves.push((instance, Move::Quorum(Subject { block: None, ..*subject }), 0));
            }
        }
        Self { bounds, universe, moves, abilities: Mutex::default() }
    }

    pub fn abilities(&self) -> Vec<Ability> {
        self.abilities.lock().unwrap().iter().copied().collect()
    }

    fn heights(&self) -> u64 {
        self.bounds.levels.len() as u64
    }

    fn boot(&self, head: InstanceId, log: &[Subject]) -> Consensus {
        let early_precommit = self.bounds.early_precommit;
        let (window, skip_early) = (self.heights(), self.bounds.skip_early);
        let rules = Rules { window, propose_on_header: true, early_precommit, skip_early };
        let mut consensus = Consensus::new(rules, head);
        log.iter().for_each(|vote| consensus.restore(vote));
        consensus
    }

    fn advance(&self, state: &mut State) {
        let mut outputs = Vec::new();
        state.consensus.advance(Height(self.heights()), &mut outputs);
        for output in outputs {
            match output {
                Output::Vote(vote) => {
                    state.misbehaved |= state.log.iter().any(|cast| cast.conflicts_with(&vote));
                    state.log.insert(state.log.partition_point(|cast| *cast < vote), vote);
                }
                Output::Commit { instance, round, block } => {
                    let kind = VoteKind::Precommit;
                    let quorum = Subject { instance, round, kind, block: Some(block) };
                    state.misbehaved |= state.heard & self.universe.set_of(&quorum) == 0;
                }
                Output::StartTimer { .. } => {}
            }
        }
    }

    fn store(&self, state: &mut State, instance: InstanceId, block: BlockId) {
        let same_powers = !(self.bounds.reweighted && instance.height == Height(2));
        state.consensus.learn(instance, Fact::Held { block, same_powers });
        state.consensus.learn(instance, Fact::Stored { block });
    }

    fn propose(
        &self,
        state: &mut State,
        instance: InstanceId,
        proposal: (Round, BlockId, Option<Round>),
    ) {
        let (round, block, valid_round) = proposal;
        self.store(state, instance, block);
        state.consensus.learn(instance, Fact::Proposal { round, block, valid_round, timely: true });
    }

    /// Offers the blocks from the head to `instance`, which a restart may have wiped from memory.
    fn lead_to(&self, state: &mut State, instance: InstanceId) {
        for height in (state.consensus.head().height.0..instance.height.0).map(Height) {
            let block = ancestor(instance.parent, height);
            self.propose(state, earlier(instance, height), (Round::FIRST, block, None));
        }
    }

    fn skip_to(&self, state: &mut State, instance: InstanceId, round: Round) {
        state.consensus.learn(instance, Fact::Ahead { round });
        self.advance(state);
    }

    fn time_out(&self, state: &mut State, instance: InstanceId, round: Round) {
        let (votes, expired) = (state.log.len(), |timer| Fact::Expired { round, timer });
        let split = Fact::Reached { round, kind: VoteKind::Prevote };
        let ahead = Fact::Ahead { round };
        let vetoed = Fact::Vetoed { round };
        let timers =
            [expired(Timer::Tree), expired(Timer::Propose), split, expired(Timer::Prevote)];
        for fact in [ahead, vetoed].into_iter().chain(timers) {
            if state.log.len() == votes {
                state.consensus.learn(instance, fact);
                self.advance(state);
            }
        }
    }

    fn make(&self, state: &mut State, instance: InstanceId, step: Move) {
        match step {
            Move::Propose { round, block, valid_round, justified } => {
                self.lead_to(state, instance);
                self.skip_to(state, instance, round);
                if let Some(round) = valid_round.filter(|_| justified) {
                    let (kind, block) = (VoteKind::Prevote, Some(block));
                    state.consensus.learn(instance, Fact::Quorum { round, kind, block });
                }
                self.propose(state, instance, (round, block, valid_round));
            }
            Move::TimeOut(round) => self.time_out(state, instance, round),
            Move::GiveUp(round) => {
                self.lead_to(state, instance);
                self.skip_to(state, instance, round);
                state.consensus.learn(instance, Fact::GaveUp { round });
            }
            Move::Quorum(Subject { round, kind, block, .. }) => {
                if kind == VoteKind::Prevote {
                    self.lead_to(state, instance);
                }
                block.into_iter().for_each(|block| self.store(state, instance, block));
                state.consensus.learn(instance, Fact::Quorum { round, kind, block });
            }
            Move::Restart => {
                state.consensus = self.boot(instance, &state.log);
                state.restarts += 1;
            }
        }
        self.advance(state);
    }

    /// A decision past the head brings no vote, but it steers the early votes beyond it.
    fn counts_in_silence(&self, instance: InstanceId, step: Move) -> bool {
        let decides = matches!(step, Move::Quorum(Subject { kind: VoteKind::Precommit, .. }));
        step == Move::Restart || (decides && instance.height.0 < self.heights())
    }
}

impl Model for Validator {
    type State = State;
    type Action = (InstanceId, Move, Set);

    fn init_states(&self) -> Vec<State> {
        let consensus = self.boot(GENESIS, &[]);
        vec![State { consensus, log: Vec::new(), heard: 0, restarts: 0, misbehaved: false }]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Self::Action>) {
        let cast = state.log.iter().fold(0, |cast, vote| cast | self.universe.set_of(vote));
        self.abilities.lock().unwrap().insert(Ability { cast, heard: state.heard });

        let head = state.consensus.head();
        // The second stage stops at the first quorums that break a rule, so nobody hears of them.
        actions.extend(self.moves.iter().filter(|(instance, _, quorum)| {
            instance.height >= head.height
                && earlier(*instance, head.height) == head
                && (*quorum == 0 || self.universe.is_sound(state.heard | quorum))
        }));
        if state.restarts < self.bounds.restarts {
            let durable = (1..=head.height.0.min(self.heights())).map(Height);
            actions.extend(durable.map(|height| (earlier(head, height), Move::Restart, 0)));
        }
    }

    fn next_state(&self, before: &State, (instance, step, quorum): Self::Action) -> Option<State> {
        let mut state = State { heard: before.heard | quorum, ..before.clone() };
        planted::with(self.bounds.bug, || self.make(&mut state, instance, step));
        let acted =
            state.log.len() > before.log.len() || state.consensus.head() != before.consensus.head();
        (acted || self.counts_in_silence(instance, step)).then_some(state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always(
                "it never signs twice, nor commits without a quorum",
                |_, state: &State| !state.misbehaved,
            ),
            Property::sometimes("it commits every height", |model: &Self, state: &State| {
                state.consensus.head().height.0 > model.heights()
            }),
        ]
    }
}
