//! The rules of one Tendermint instance, as in the paper's appendix.

use std::collections::{BTreeMap, BTreeSet};

use super::{Fact, HeadState, LAST_EARLY_ROUND, Objection, Opening, Output, Rules, Timer};
use crate::chain::{BlockId, InstanceId, Round, Subject, VoteKind};
#[cfg(test)]
use crate::planted::{self, Bug};

/// How far the pipeline lets an instance go.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Permission {
    /// A block before it has yet to arrive, so it may vote for none.
    Nil,
    /// It may prevote a block.
    Prevote,
    /// It may also precommit a block.
    Precommit,
    /// Its parent is committed.
    Everything,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Step {
    #[default]
    Tree,
    Propose,
    Prevote,
    Precommit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Proposed {
    block: BlockId,
    valid_round: Option<Round>,
    timely: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct BlockFacts {
    held: bool,
    invalid: bool,
    refused: bool,
    stored: bool,
    same_powers: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Instance {
    round: Round,
    step: Step,
    locked: Option<(Round, BlockId)>,
    decision: Option<(Round, BlockId)>,
    /// The current round's timers.
    started: BTreeSet<Timer>,
    expired: BTreeSet<Timer>,
    gave_up: bool,
    vetoed: bool,
    /// Whether a quorum has precommitted nil in the current round.
    failed: bool,
    /// The first round whose proposal was here during that round.
    first_proposed: Option<Round>,
    /// The first proposal of each round.
    proposals: BTreeMap<Round, Proposed>,
    /// What a quorum prevoted, by round.
    prevoted: BTreeMap<Round, Option<BlockId>>,
    blocks: BTreeMap<BlockId, BlockFacts>,
    /// The furthest that a quorum is known to have voted.
    reached: Option<(Round, VoteKind)>,
    /// The latest round that some correct node has entered, or is free to.
    ahead: Round,
}

impl Instance {
    pub fn round(&self) -> Round {
        self.round
    }

    pub fn decision(&self) -> Option<(Round, BlockId)> {
        self.decision
    }

    pub fn holds(&self, block: &BlockId) -> bool {
        self.facts(block).held
    }

    pub fn precommitted_in_first_round(&self, block: &BlockId) -> bool {
        #[cfg(test)]
        if planted::is(Bug::UnconditionalEarlyPrecommit) {
            return true;
        }
        self.locked == Some((Round::FIRST, *block))
    }

    /// The block that later heights build on. Once a proposed block has failed there is none until the
    /// decision, so a run of failures leaves one abandoned branch and not one for each round.
    pub fn candidate(&self, rules: Rules) -> Option<BlockId> {
        let followed = if rules.skip_early { self.first_proposed } else { Some(Round::FIRST) };
        let proposed = self.proposals.get(&self.round).filter(|_| followed == Some(self.round));
        let block =
            self.decision.map(|(_, block)| block).or(proposed.map(|proposed| proposed.block))?;
        (!self.facts(&block).invalid).then_some(block)
    }

    pub fn opening(&self, id: InstanceId) -> Option<Opening> {
        let open = self.decision.is_none()
            && self.step < Step::Prevote
            && !self.proposals.contains_key(&self.round);
        let valid =
            self.prevoted_blocks().find(|(round, block)| *round < self.round && self.holds(block));
        open.then_some(Opening { instance: id, round: self.round, valid })
    }

    pub fn needed(&self) -> Option<BlockId> {
        let (_, block) = self.decision.or_else(|| self.prevoted_blocks().next())?;
        (!self.holds(&block)).then_some(block)
    }

    pub fn state(&self) -> HeadState {
        let objection = |(_, proposed): (_, &Proposed)| match self.facts(&proposed.block) {
            facts if facts.invalid => Some(Objection::Invalid),
            _ if proposed.valid_round.is_some() => None,
            _ if !proposed.timely => Some(Objection::Untimely),
            facts => facts.refused.then_some(Objection::Refused),
        };
        let valid = self.prevoted_blocks().map(|(_, block)| block).find(|block| self.holds(block));
        HeadState {
            round: self.round,
            step: self.step,
            proposal: self.proposals.get(&self.round).map(|proposed| proposed.block),
            objection: self.proposals.range(..=self.round).next_back().and_then(objection),
            locked: self.locked.map(|(_, block)| block),
            valid,
            awaits_storage: valid.is_some_and(|block| !self.facts(&block).stored),
            decided: self.decision.is_some(),
        }
    }

    /// Latest first. The first that is held is Tendermint's valid value.
    fn prevoted_blocks(&self) -> impl Iterator<Item = (Round, BlockId)> + '_ {
        self.prevoted.iter().rev().filter_map(|(round, block)| Some((*round, (*block)?)))
    }

    fn facts(&self, block: &BlockId) -> BlockFacts {
        self.blocks.get(block).copied().unwrap_or_default()
    }

    pub fn restore(&mut self, vote: &Subject) {
        (self.round, self.step) = (self.round, self.step).max((vote.round, step_after(vote.kind)));
        #[cfg(test)]
        if planted::is(Bug::ForgottenLock) {
            return;
        }
        if let (VoteKind::Precommit, Some(block)) = (vote.kind, vote.block) {
            self.locked = self.locked.max(Some((vote.round, block)));
            self.prevoted.insert(vote.round, Some(block));
        }
    }

    pub fn learn(&mut self, fact: Fact) {
        match fact {
            Fact::Proposal { round, block, valid_round, timely } => {
                self.proposals.entry(round).or_insert(Proposed { block, valid_round, timely });
                self.note_first_proposal();
            }
            Fact::Held { block, same_powers } => {
                #[cfg(test)]
                let same_powers = same_powers || planted::is(Bug::IgnoredPowers);
                let facts = self.blocks.entry(block).or_default();
                (facts.held, facts.same_powers) = (true, same_powers);
            }
            Fact::Invalid { block } => self.blocks.entry(block).or_default().invalid = true,
            Fact::Refused { block } => self.blocks.entry(block).or_default().refused = true,
            Fact::Stored { block } => self.blocks.entry(block).or_default().stored = true,
            Fact::Quorum { round, kind, block } => {
                self.learn(Fact::Reached { round, kind });
                match (kind, block) {
                    (VoteKind::Prevote, _) => {
                        self.prevoted.entry(round).or_insert(block);
                    }
                    (VoteKind::Precommit, Some(block)) => {
                        self.decision.get_or_insert((round, block));
                    }
                    (VoteKind::Precommit, None) => self.failed |= round == self.round,
                }
            }
            Fact::Reached { round, kind } => {
                self.reached = self.reached.max(Some((round, kind)));
                self.learn(Fact::Ahead { round });
            }
            Fact::Ahead { round } => self.ahead = self.ahead.max(round),
            Fact::Vetoed { round } => self.vetoed |= round == self.round,
            Fact::GaveUp { round } => self.gave_up |= round == self.round,
            Fact::Expired { round, timer } => {
                if round == self.round && self.started.contains(&timer) {
                    self.expired.insert(timer);
                }
            }
        }
    }

    /// A block that this node has already voted against is not worth building on.
    fn note_first_proposal(&mut self) {
        if self.proposals.contains_key(&self.round) && !self.gave_up {
            self.first_proposed.get_or_insert(self.round);
        }
    }

    pub fn advance(
        &mut self,
        id: InstanceId,
        permission: Permission,
        rules: Rules,
        out: &mut Vec<Output>,
    ) {
        if permission == Permission::Everything {
            while self.apply_a_rule(id, rules, out) {}
        } else if self.round == Round::FIRST || rules.skip_early {
            while self.apply_an_early_rule(id, permission, rules, out) {}
        }
    }

    /// Like [`Self::apply_a_rule`], before the parent has committed.
    fn apply_an_early_rule(
        &mut self,
        id: InstanceId,
        permission: Permission,
        rules: Rules,
        out: &mut Vec<Output>,
    ) -> bool {
        let may_prevote = |choice: &Option<BlockId>| match choice {
            None if self.gave_up => rules.skip_early,
            _ => permission != Permission::Nil,
        };
        let may_precommit = |choice: &Option<BlockId>| match choice {
            None => rules.skip_early,
            Some(block) => permission == Permission::Precommit && self.facts(block).same_powers,
        };
        let next = self.ahead.max(self.round.next());
        if let Some(choice) = self.prevote().filter(may_prevote) {
            self.vote(id, VoteKind::Prevote, choice, out);
        } else if let Some(choice) = self.precommit_on_prevotes().filter(may_precommit) {
            self.vote(id, VoteKind::Precommit, choice, out);
        } else if rules.skip_early
            && self.decision.is_none()
            && next <= LAST_EARLY_ROUND
            && (self.ahead > self.round || self.round_is_void(rules))
        {
            self.enter(next);
        } else {
            return false;
        }
        true
    }

    /// Applies the first rule that is enabled, and returns whether there was one.
    fn apply_a_rule(&mut self, id: InstanceId, rules: Rules, out: &mut Vec<Output>) -> bool {
        let expired = |timer| self.expired.contains(&timer);
        let awaits = |kind, timer| {
            self.reached >= Some((self.round, kind)) && !self.started.contains(&timer)
        };
        let vetoed = self.vetoed && self.may_hurry(rules);
        if !self.started.contains(&Timer::Tree) {
            self.start(id, Timer::Tree, out);
        } else if let Some(choice) = self.prevote() {
            self.vote(id, VoteKind::Prevote, choice, out);
        } else if let Some(choice) = self.precommit_on_prevotes() {
            self.vote(id, VoteKind::Precommit, choice, out);
        } else if self.decision.is_some() {
            return false;
        } else if self.ahead > self.round || expired(Timer::Precommit) || self.round_is_void(rules)
        {
            self.enter(self.ahead.max(self.round.next()));
        } else if self.step == Step::Tree && expired(Timer::Tree) {
            self.step = Step::Propose;
            self.start(id, Timer::Propose, out);
        } else if (self.step == Step::Propose && expired(Timer::Propose))
            || (self.step < Step::Prevote && vetoed)
        {
            self.vote(id, VoteKind::Prevote, None, out);
        } else if self.step == Step::Prevote && (expired(Timer::Prevote) || vetoed) {
            self.vote(id, VoteKind::Precommit, None, out);
        } else if self.step == Step::Prevote && awaits(VoteKind::Prevote, Timer::Prevote) {
            self.start(id, Timer::Prevote, out);
        } else if awaits(VoteKind::Precommit, Timer::Precommit) {
            self.start(id, Timer::Precommit, out);
        } else {
            return false;
        }
        true
    }

    /// Whether the precommit timer has nothing to wait for. A quorum of nil precommits is
    /// enough only in the first rounds: one node may still have locked, and the next proposer needs the time to hear of it.
    fn round_is_void(&self, rules: Rules) -> bool {
        let done_voting = rules.skip_early && self.step == Step::Precommit;
        let unlockable = self.prevoted.get(&self.round) == Some(&None);
        (self.failed && self.may_hurry(rules))
            || (unlockable
                && (done_voting || self.reached >= Some((self.round, VoteKind::Precommit))))
    }

    fn may_hurry(&self, rules: Rules) -> bool {
        rules.skip_early && self.round < LAST_EARLY_ROUND
    }

    /// What to prevote, once this node has given up or can judge this round's proposal.
    fn prevote(&self) -> Option<Option<BlockId>> {
        if self.gave_up {
            return (self.step < Step::Prevote).then_some(None);
        }
        let Proposed { block, valid_round, timely } =
            *self.proposals.get(&self.round).filter(|_| self.step < Step::Prevote)?;
        let facts = self.facts(&block);
        if facts.invalid || (valid_round.is_none() && (!timely || facts.refused)) {
            return Some(None);
        }
        let justified = valid_round.is_none_or(|round| {
            round < self.round && self.prevoted.get(&round) == Some(&Some(block))
        });
        let free =
            self.locked.is_none_or(|(round, locked)| locked == block || Some(round) <= valid_round);
        #[cfg(test)]
        let free = free || planted::is(Bug::DroppedLock);
        (facts.held && justified).then_some(free.then_some(block))
    }

    /// What to precommit, once a quorum has prevoted alike. The body must be durable first:
    /// otherwise a power cut could leave everyone locked on a block that nobody has.
    fn precommit_on_prevotes(&self) -> Option<Option<BlockId>> {
        let choice = *self.prevoted.get(&self.round).filter(|_| self.step == Step::Prevote)?;
        choice.is_none_or(|block| self.facts(&block).stored && self.holds(&block)).then_some(choice)
    }

    fn vote(
        &mut self,
        instance: InstanceId,
        kind: VoteKind,
        block: Option<BlockId>,
        out: &mut Vec<Output>,
    ) {
        self.step = step_after(kind);
        if let (VoteKind::Precommit, Some(block)) = (kind, block) {
            self.locked = Some((self.round, block));
        }
        out.push(Output::Vote(Subject { instance, round: self.round, kind, block }));
    }

    fn start(&mut self, instance: InstanceId, timer: Timer, out: &mut Vec<Output>) {
        self.started.insert(timer);
        out.push(Output::StartTimer { instance, round: self.round, timer });
    }

    fn enter(&mut self, round: Round) {
        (self.round, self.step) = (round, Step::Tree);
        self.started.clear();
        self.expired.clear();
        self.gave_up = false;
        (self.vetoed, self.failed) = (false, false);
        self.note_first_proposal();
    }
}

fn step_after(kind: VoteKind) -> Step {
    match kind {
        VoteKind::Prevote => Step::Prevote,
        VoteKind::Precommit => Step::Precommit,
    }
}
