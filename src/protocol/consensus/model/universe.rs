//! The instances, blocks and votes that exist within some bounds.

use crate::chain::{BlockId, Height, InstanceId, Round, Subject, VoteKind};
use crate::planted::Bug;

/// A set of votes for blocks, or of quorums of them, by position in [`Universe::subjects`].
pub type Set = u64;

pub const GENESIS: InstanceId = InstanceId { height: Height(1), parent: BlockId([0; 32]) };

/// What each instance at one height has to choose from.
#[derive(Clone, Copy, Debug)]
pub struct Level {
    pub blocks: u8,
    pub rounds: u32,
}

#[derive(Clone, Copy, Debug)]
pub struct Bounds {
    /// One for each height.
    pub levels: &'static [Level],
    pub early_precommit: bool,
    pub skip_early: bool,
    /// How often each validator may crash.
    pub restarts: u8,
    /// From height 2 on, one correct validator and the Byzantine one make a quorum by themselves.
    pub reweighted: bool,
    pub bug: Option<Bug>,
}

pub struct Universe {
    /// Every vote for a block, lowest height first.
    pub subjects: Vec<Subject>,
    /// For each subject, those that no quorum may have voted beside it, by the rule that forbids it.
    pub rivals_in_step: Vec<Set>,
    pub rival_decisions: Vec<Set>,
    pub rival_ancestors: Vec<Set>,
}

/// A block's id spells out the choices from the genesis to it. This is its ancestor at `height`.
pub fn ancestor(block: BlockId, height: Height) -> BlockId {
    BlockId(std::array::from_fn(|at| if (at as u64) < height.0 { block.0[at] } else { 0 }))
}

/// The instance at `height` that `instance` descends from.
pub fn earlier(instance: InstanceId, height: Height) -> InstanceId {
    InstanceId { height, parent: ancestor(instance.parent, height.minus(1)) }
}

pub fn members(set: Set) -> impl Iterator<Item = usize> {
    let rest = std::iter::successors(Some(set), |rest| Some(rest & rest.wrapping_sub(1)));
    rest.take_while(|rest| *rest != 0).map(|rest| rest.trailing_zeros() as usize)
}

impl Universe {
    pub fn new(levels: &[Level]) -> Self {
        let (mut subjects, mut instances) = (Vec::new(), vec![GENESIS]);
        for (depth, level) in levels.iter().enumerate() {
            for instance in std::mem::take(&mut instances) {
                for choice in 1..=level.blocks {
                    let mut block = instance.parent;
                    block.0[depth] = choice;
                    instances.push(instance.after(block));
                    for round in (0..level.rounds).map(Round) {
                        let subject = |kind| Subject { instance, round, kind, block: Some(block) };
                        subjects.extend([VoteKind::Prevote, VoteKind::Precommit].map(subject));
                    }
                }
            }
        }
        assert!(subjects.len() <= Set::BITS as usize);
        let rivals = |clash: fn(&Subject, &Subject) -> bool| -> Vec<Set> {
            let of = |one| select(&subjects, |other| clash(one, other) || clash(other, one));
            subjects.iter().map(of).collect()
        };
        Self {
            rivals_in_step: rivals(Subject::conflicts_with),
            rival_decisions: rivals(|a, b| a.instance.height == b.instance.height && forks(a, b)),
            rival_ancestors: rivals(|a, b| a.instance.height < b.instance.height && forks(a, b)),
            subjects,
        }
    }

    pub fn set_of(&self, subject: &Subject) -> Set {
        self.subjects.iter().position(|other| other == subject).map_or(0, |at| 1 << at)
    }

    pub fn select(&self, wanted: impl Fn(&Subject) -> bool) -> Set {
        select(&self.subjects, wanted)
    }

    /// Whether these quorums break no rule between them.
    pub fn is_sound(&self, quorums: Set) -> bool {
        [&self.rivals_in_step, &self.rival_decisions, &self.rival_ancestors]
            .iter()
            .all(|rivals| holds_none(quorums, rivals))
    }
}

pub fn holds_none(quorums: Set, rivals: &[Set]) -> bool {
    members(quorums).all(|at| quorums & rivals[at] == 0)
}

fn select(subjects: &[Subject], wanted: impl Fn(&Subject) -> bool) -> Set {
    (0..subjects.len()).filter(|at| wanted(&subjects[*at])).map(|at| 1 << at).sum()
}

/// Whether both are precommits, and the block of `high` neither is nor extends that of `low`.
fn forks(low: &Subject, high: &Subject) -> bool {
    (low.kind, high.kind) == (VoteKind::Precommit, VoteKind::Precommit)
        && high.block.map(|block| ancestor(block, low.instance.height)) != low.block
}
