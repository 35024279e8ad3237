//! One test for each rule of consensus.

mod locks;
mod pipeline;
mod restarts;
mod rounds;
mod skipping;

use super::{Consensus, Fact, Opening, Output, Rules, Timer};
use crate::chain::VoteKind::{Precommit, Prevote};
use crate::chain::{BlockId, Height, InstanceId, Round, Subject, VoteKind};

const A: BlockId = BlockId([0xa; 32]);
const B: BlockId = BlockId([0xb; 32]);
const C: BlockId = BlockId([0xc; 32]);
const D: BlockId = BlockId([0xd; 32]);

/// The first instance, and the second as it would be after A or after B.
const FIRST: InstanceId = InstanceId { height: Height(1), parent: BlockId([0; 32]) };
const ON_A: InstanceId = InstanceId { height: Height(2), parent: A };
const ON_B: InstanceId = InstanceId { height: Height(2), parent: B };

const PLAIN: Rules =
    Rules { window: 3, propose_on_header: false, early_precommit: false, skip_early: false };
const EAGER: Rules =
    Rules { window: 3, propose_on_header: true, early_precommit: true, skip_early: false };
const SKIPPING: Rules = Rules { skip_early: true, ..EAGER };

/// A node, with the votes that it has cast.
struct Node {
    consensus: Consensus,
    horizon: Height,
    log: Vec<Subject>,
}

impl Node {
    fn new(rules: Rules) -> Self {
        let consensus = Consensus::new(rules, FIRST);
        let mut node = Self { consensus, horizon: Height(100), log: Vec::new() };
        assert_eq!(node.tell(FIRST, []), [timer(FIRST, 0, Timer::Tree)]);
        node
    }

    /// A node that has precommitted A in round 0.
    fn locked(rules: Rules) -> Self {
        let mut node = Self::new(rules);
        node.offer(FIRST, 0, A, None);
        node.tell(FIRST, [quorum(0, Prevote, Some(A))]);
        assert_eq!(node.log.last(), Some(&subject(FIRST, 0, Precommit, Some(A))));
        node
    }

    fn tell(&mut self, instance: InstanceId, facts: impl IntoIterator<Item = Fact>) -> Vec<Output> {
        facts.into_iter().for_each(|fact| self.consensus.learn(instance, fact));
        let mut outputs = Vec::new();
        self.consensus.advance(self.horizon, &mut outputs);
        self.log.extend(outputs.iter().filter_map(|output| match output {
            Output::Vote(subject) => Some(*subject),
            _ => None,
        }));
        outputs
    }

    /// A proposal arrives, and its block is stored.
    fn offer(
        &mut self,
        instance: InstanceId,
        round: u32,
        block: BlockId,
        valid_round: Option<u32>,
    ) -> Vec<Output> {
        let facts = [proposal(round, block, valid_round), held(block), Fact::Stored { block }];
        self.tell(instance, facts)
    }

    fn skip_to(&mut self, round: u32) {
        self.tell(self.consensus.head(), [Fact::Ahead { round: Round(round) }]);
        assert_eq!(self.consensus.round(), Round(round));
    }

    /// Starts again at the genesis, with nothing but the vote log.
    fn restart(&mut self) {
        self.consensus = Consensus::new(self.consensus.rules, FIRST);
        self.log.iter().for_each(|vote| self.consensus.restore(vote));
        self.tell(FIRST, []);
    }
}

fn proposal(round: u32, block: BlockId, valid_round: Option<u32>) -> Fact {
    Fact::Proposal { round: Round(round), block, valid_round: valid_round.map(Round), timely: true }
}

fn held(block: BlockId) -> Fact {
    Fact::Held { block, same_powers: true }
}

fn quorum(round: u32, kind: VoteKind, block: Option<BlockId>) -> Fact {
    Fact::Quorum { round: Round(round), kind, block }
}

fn reached(round: u32, kind: VoteKind) -> Fact {
    Fact::Reached { round: Round(round), kind }
}

fn expired(round: u32, timer: Timer) -> Fact {
    Fact::Expired { round: Round(round), timer }
}

fn subject(instance: InstanceId, round: u32, kind: VoteKind, block: Option<BlockId>) -> Subject {
    Subject { instance, round: Round(round), kind, block }
}

fn vote(instance: InstanceId, round: u32, kind: VoteKind, block: Option<BlockId>) -> Output {
    Output::Vote(subject(instance, round, kind, block))
}

fn timer(instance: InstanceId, round: u32, timer: Timer) -> Output {
    Output::StartTimer { instance, round: Round(round), timer }
}

fn commit(instance: InstanceId, round: u32, block: BlockId) -> Output {
    Output::Commit { instance, round: Round(round), block }
}

fn opening(instance: InstanceId, round: u32, valid: Option<(u32, BlockId)>) -> Option<Opening> {
    let valid = valid.map(|(round, block)| (Round(round), block));
    Some(Opening { instance, round: Round(round), valid })
}
