//! Pipelined Tendermint, with no signatures, bytes or clocks: facts go in, and votes come out.
//!
//! Each (height, parent) is a Tendermint instance of its own, so Tendermint's proofs hold within it.
//! The instance on the last committed block is the *head*. Only the head runs timers. The
//! instances that follow it along its proposal, and along theirs, may propose and prevote early.
//!
//! With `skip_early`, they may also vote nil and move on to their first few rounds, and the pipeline
//! follows the first proposal of an instance in whichever round that comes.
//!
//! With `early_precommit`, they may also precommit, if this node has precommitted the parent in
//! round 0 and the voting powers are the same at both heights. A quorum of such precommits means
//! that correct nodes with over a third of the power are locked on the parent since round 0, so
//! no other block can gather a quorum of prevotes at the parent's height.

mod instance;
#[cfg(test)]
mod model;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

pub use self::instance::Step;
use self::instance::{Instance, Permission};
use crate::chain::{BlockId, Height, InstanceId, Round, Subject, VoteKind};

/// The last round that an instance can reach before it is the head. From this one on, a split vote
/// waits for Tendermint's timers, on which progress rests.
const LAST_EARLY_ROUND: Round = Round(3);

/// Something that has been established about one instance.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Fact {
    /// The round's proposer has signed this. `timely` is false if the block's time is too far ahead,
    /// or its rules are not due yet.
    Proposal {
        round: Round,
        block: BlockId,
        valid_round: Option<Round>,
        timely: bool,
    },
    /// The whole block is here and valid. `same_powers` compares its height with the one before.
    Held {
        block: BlockId,
        same_powers: bool,
    },
    Invalid {
        block: BlockId,
    },
    /// The application will not vote for the block, unless a quorum has.
    Refused {
        block: BlockId,
    },
    /// The block would survive a power cut.
    Stored {
        block: BlockId,
    },
    /// A quorum has cast this same vote.
    Quorum {
        round: Round,
        kind: VoteKind,
        block: Option<BlockId>,
    },
    /// A quorum has cast some vote of this kind in this round, or has gone further.
    Reached {
        round: Round,
        kind: VoteKind,
    },
    /// Over a third of the power has voted in this round or a later one.
    Ahead {
        round: Round,
    },
    /// Over a third of the power has prevoted nil or is silent, so no block is likely to win this round.
    Vetoed {
        round: Round,
    },
    /// This node will not wait for the round's proposal.
    GaveUp {
        round: Round,
    },
    Expired {
        round: Round,
        timer: Timer,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Timer {
    Tree,
    Propose,
    Prevote,
    Precommit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Output {
    Vote(Subject),
    /// A round begins with its [`Timer::Tree`].
    StartTimer {
        instance: InstanceId,
        round: Round,
        timer: Timer,
    },
    /// A quorum precommitted `block` in `round`, and it is held. The next instance is now the head.
    Commit {
        instance: InstanceId,
        round: Round,
        block: BlockId,
    },
}

/// A round that lacks its proposal, and whose proposer may make one now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Opening {
    pub instance: InstanceId,
    pub round: Round,
    /// The block to propose again, with the round of its prevotes; `None` calls for a fresh one.
    pub valid: Option<(Round, BlockId)>,
}

/// Where the head stands, for showing to people.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct HeadState {
    pub round: Round,
    pub step: Step,
    /// This round's.
    pub proposal: Option<BlockId>,
    /// To the last proposal, of this round or an earlier one.
    pub objection: Option<Objection>,
    pub locked: Option<BlockId>,
    pub valid: Option<BlockId>,
    /// Whether the valid block has yet to become durable.
    pub awaits_storage: bool,
    pub decided: bool,
}

/// Why this node prevotes nil on a proposal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Objection {
    Invalid,
    Untimely,
    /// By the application.
    Refused,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Rules {
    pub window: u64,
    pub propose_on_header: bool,
    pub early_precommit: bool,
    pub skip_early: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Consensus {
    rules: Rules,
    head: InstanceId,
    /// An instance stays until its height is decided, even if it looks dead: its parent can come
    /// back in a later round, and this node's votes in it still count.
    instances: BTreeMap<InstanceId, Instance>,
}

impl Consensus {
    pub fn new(rules: Rules, head: InstanceId) -> Self {
        Self { rules, head, instances: BTreeMap::new() }
    }

    /// Unlike the other rules, this one is safe to change at any moment.
    pub fn set_skip_early(&mut self, skip_early: bool) {
        self.rules.skip_early = skip_early;
    }

    pub fn head(&self) -> InstanceId {
        self.head
    }

    /// The head's round.
    pub fn round(&self) -> Round {
        self.round_of(self.head)
    }

    pub fn round_of(&self, instance: InstanceId) -> Round {
        self.instances.get(&instance).map_or(Round::FIRST, Instance::round)
    }

    pub fn head_state(&self) -> HeadState {
        self.instances.get(&self.head).map(Instance::state).unwrap_or_default()
    }

    /// Recalls a vote that this node cast before a restart.
    pub fn restore(&mut self, vote: &Subject) {
        if vote.instance.height >= self.head.height {
            self.instances.entry(vote.instance).or_default().restore(vote);
        }
    }

    /// Notes a fact. Nothing follows from it until [`Self::advance`].
    pub fn learn(&mut self, instance: InstanceId, fact: Fact) {
        if instance == self.head || instance.height > self.head.height {
            self.instances.entry(instance).or_default().learn(fact);
        }
    }

    /// Applies every rule that the facts enable. A head past `horizon` waits, timers and all: this
    /// node cannot know yet who votes there.
    pub fn advance(&mut self, horizon: Height, out: &mut Vec<Output>) {
        while self.head.height <= horizon {
            let id = self.head;
            let head = self.instances.entry(id).or_default();
            head.advance(id, Permission::Everything, self.rules, out);
            let Some((round, block)) = head.decision().filter(|(_, block)| head.holds(block))
            else {
                break;
            };
            out.push(Output::Commit { instance: id, round, block });
            self.head = id.after(block);
            self.instances
                .retain(|other, _| *other == id.after(block) || other.height > id.height.next());
        }
        self.advance_early(out);
    }

    fn advance_early(&mut self, out: &mut Vec<Output>) {
        let (mut id, mut prefix_held) = (self.head, true);
        for _ in 1..self.rules.window {
            let Some(parent) = self.instances.get(&id) else { return };
            let Some(block) = parent.candidate(self.rules) else { return };
            prefix_held &= parent.holds(&block);
            let locked = self.rules.early_precommit && parent.precommitted_in_first_round(&block);
            let permission = match (prefix_held, locked) {
                (false, _) => Permission::Nil,
                (true, false) => Permission::Prevote,
                (true, true) => Permission::Precommit,
            };
            id = id.after(block);
            if let Some(instance) = self.instances.get_mut(&id) {
                instance.advance(id, permission, self.rules, out);
            }
        }
    }

    /// Whether the pipeline goes on from `block`, if it gets as far as `instance`.
    pub fn follows(&self, instance: InstanceId, block: BlockId) -> bool {
        self.instances.get(&instance).is_some_and(|it| it.candidate(self.rules) == Some(block))
    }

    /// Whether giving up on this round can take effect before its instance is the head.
    pub fn may_skip_early(&self, round: Round) -> bool {
        self.rules.skip_early && round < LAST_EARLY_ROUND
    }

    /// The blocks that are expected to commit next, in order, each with whether it is held.
    pub fn pipeline(&self) -> impl Iterator<Item = (BlockId, bool)> + '_ {
        let mut id = self.head;
        std::iter::from_fn(move || {
            let instance = self.instances.get(&id)?;
            let block = instance.candidate(self.rules)?;
            id = id.after(block);
            Some((block, instance.holds(&block)))
        })
    }

    pub fn opening(&self) -> Option<Opening> {
        let mut id = self.head;
        for (block, held) in self.pipeline() {
            id = id.after(block);
            if !(held || self.rules.propose_on_header)
                || id.height >= self.head.height.plus(self.rules.window)
            {
                return None;
            }
        }
        match self.instances.get(&id) {
            Some(instance) => instance.opening(id),
            None => Some(Opening { instance: id, round: Round::FIRST, valid: None }),
        }
    }

    /// The block that the head cannot do without, though it may never have seen it proposed: the
    /// decided one, or else the one with the latest quorum of prevotes.
    pub fn needed(&self) -> Option<BlockId> {
        self.instances.get(&self.head)?.needed()
    }
}
