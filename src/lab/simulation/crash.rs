//! Which nodes a run crashes, and what that does to the trees.

use std::fmt;
use std::str::FromStr;

use super::live_hosts;
use super::observer::Observer;
use crate::chain::ValidatorIndex;
use crate::sim::{HostId, World};
use crate::topology::{Blueprint, Plan, Tree, scramble};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Victims {
    /// This percentage, drawn at random.
    Random(f64),
    /// This percentage, a whole region after another.
    Region(f64),
    /// The validator whose turn is next.
    Leader,
}

/// Keeps the draw apart from the others that the seed decides.
const DRAW: u64 = 0x63_7261_7368;

impl Victims {
    pub fn count(self, validators: usize) -> usize {
        match self {
            Self::Random(percent) | Self::Region(percent) => {
                (validators as f64 * percent / 100.0).round() as usize
            }
            Self::Leader => 1,
        }
    }

    pub(super) fn choose(self, blueprint: &Blueprint, leader: Option<HostId>) -> Vec<HostId> {
        self.order(blueprint, leader).into_iter().take(self.count(blueprint.validators)).collect()
    }

    /// Others than [`Self::choose`] takes, so that a run can have both crashed and slow validators.
    pub(super) fn choose_from_the_end(self, blueprint: &Blueprint) -> Vec<HostId> {
        self.order(blueprint, None)
            .into_iter()
            .rev()
            .take(self.count(blueprint.validators))
            .collect()
    }

    fn order(self, blueprint: &Blueprint, leader: Option<HostId>) -> Vec<HostId> {
        let (regions, seed) = (blueprint.regions(), blueprint.seed ^ DRAW);
        let mut hosts: Vec<HostId> = (0..blueprint.validators).map(HostId).collect();
        hosts.sort_by_key(|host| scramble(seed, host.0 as u64));
        match self {
            Self::Random(_) => {}
            Self::Region(_) => hosts.sort_by_key(|host| scramble(!seed, regions[host.0] as u64)),
            Self::Leader => hosts.sort_by_key(|host| Some(*host) != leader),
        }
        hosts
    }
}

impl FromStr for Victims {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim().to_ascii_lowercase();
        let percent = |share: &str| {
            let percent: f64 = share.strip_suffix('%')?.trim().parse().ok()?;
            (0.0..100.0).contains(&percent).then_some(percent)
        };
        let victims = match text.split_once(':') {
            Some(("random", share)) => percent(share).map(Self::Random),
            Some(("region", share)) => percent(share).map(Self::Region),
            _ => (text == "leader").then_some(Self::Leader),
        };
        victims.ok_or("write `leader`, or a share below 100% as in `random:10%` or `region:10%`")
    }
}

impl fmt::Display for Victims {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Random(percent) => write!(f, "random:{percent}%"),
            Self::Region(percent) => write!(f, "region:{percent}%"),
            Self::Leader => f.write_str("leader"),
        }
    }
}

pub(super) fn next_proposer(world: &World<Observer>) -> Option<HostId> {
    let plan = world.snapshot(live_hosts(world).next()?)?.plan;
    let last =
        plan.ring().iter().position(|index| Some(HostId(index.get())) == world.hooks.proposer);
    let next = plan.ring().get(last.map_or(0, |last| (last + 1) % plan.ring().len()))?;
    Some(HostId(next.get()))
}

/// For each live proposer, in rising order: the share of all validators that get its whole block
/// through live relays, with no repair.
pub(super) fn tree_coverage(plan: &Plan, is_up: impl Fn(ValidatorIndex) -> bool) -> Vec<f64> {
    let reaches = |tree: &Tree, node| {
        std::iter::successors(Some(node), |node| tree.parent(*node)).all(&is_up)
    };
    let members: Vec<ValidatorIndex> = plan.view().iter().map(|(index, _)| index).collect();
    let proposers = plan.ring().iter().filter(|proposer| is_up(**proposer));
    let mut shares: Vec<f64> = proposers
        .map(|proposer| plan.trees(*proposer))
        .filter(|trees| !trees.is_empty())
        .map(|trees| {
            let served =
                members.iter().filter(|node| trees.iter().all(|tree| reaches(tree, **node)));
            served.count() as f64 / members.len() as f64
        })
        .collect();
    shares.sort_by(f64::total_cmp);
    shares
}
