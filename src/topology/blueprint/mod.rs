//! The description of a planned network, from which its genesis follows.

mod millis;
mod placement;
mod rtt;
mod table;

use serde::Serialize;

pub use placement::Placement;
pub use rtt::RttMatrix;

use super::scramble;
use crate::chain::{
    ChainId, Dissemination, Entry, FIRST_GENESIS_VERSION, Genesis, Link, MAX_VALIDATORS, MockKeys,
    Params, Power, Profile, RingOrder, ValidatorIndex,
};

const LOOPBACK_RTT_US: u32 = 200;

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Blueprint {
    pub validators: usize,
    /// Links for each validator. See [`Self::degree`] for the default.
    pub degree: Option<usize>,
    /// The most links that each validator exposes for the ring and the trees.
    pub visible_links: Option<usize>,
    pub placement: Placement,
    pub rtts: RttMatrix,
    pub seed: u64,
    pub profile: Profile,
    pub dissemination: Dissemination,
    pub ring: RingOrder,
}

/// Where a genesis gets its links' round trips.
#[derive(Clone, Copy)]
pub enum Rtts<'a> {
    /// From the placement and the table.
    Regions,
    /// The network is to learn them.
    Unknown,
    /// All validators share a host.
    Loopback,
    /// In microseconds, between the validators with two indexes.
    Measured(&'a dyn Fn(usize, usize) -> Option<u32>),
}

impl Blueprint {
    pub fn new(validators: usize) -> Self {
        Self {
            validators,
            degree: None,
            visible_links: None,
            placement: Placement::Uniform,
            rtts: RttMatrix::aws(),
            seed: 0,
            profile: Profile::Tuned,
            dissemination: Dissemination::Duet,
            ring: RingOrder::Greedy,
        }
    }

    /// Names the first flag that no network can satisfy.
    pub fn check(&self) -> Result<(), String> {
        let count = self.validators;
        if !(1..=MAX_VALIDATORS).contains(&count) {
            return Err(format!("--validators is {count}, but must be from 1 to {MAX_VALIDATORS}"));
        }
        let least = (count - 1).min(2);
        for (flag, links) in [("--degree", self.degree), ("--visible-links", self.visible_links)] {
            if let Some(links) = links.filter(|links| *links < least) {
                return Err(format!(
                    "{flag} is {links}, but it takes {least} to connect {count} validators"
                ));
            }
        }
        self.placement.shares(&self.rtts).map(drop)
    }

    /// By default the paper's: all others up to 21 validators, 20 at 50, 40 at 100 and at 300, and
    /// log₂ N + D from there on.
    pub fn degree(&self) -> usize {
        self.wanted_degree().min(self.validators.saturating_sub(1))
    }

    fn wanted_degree(&self) -> usize {
        let extra = Params::new(self.profile, self.validators).topology.extra_degree;
        let most = (self.log_size() + usize::from(extra)).max(40);
        self.degree.unwrap_or((2 * self.validators / 5).clamp(20, most))
    }

    fn log_size(&self) -> usize {
        self.validators.max(1).ilog2() as usize
    }

    pub fn params(&self) -> Params {
        let mut params = Params::new(self.profile, self.validators);
        // So that a newcomer gets as many links as the founders have, or would have had.
        let extra_degree = self.wanted_degree().min(MAX_VALIDATORS).saturating_sub(self.log_size());
        params.topology.extra_degree = extra_degree as u16;
        params.topology.dissemination = self.dissemination;
        params.topology.ring = self.ring;
        params
    }

    /// Each validator's region, as an index into [`Self::rtts`].
    pub fn regions(&self) -> Vec<usize> {
        self.placement.regions(self.validators, &self.rtts)
    }

    /// A random graph that is blind to latency, and connected by its visible links.
    pub fn links(&self, rtts: Rtts) -> Vec<Link> {
        let regions = self.regions();
        let rtt_us = |a: usize, b: usize| match rtts {
            Rtts::Regions => Some(self.rtts.rtt_us(regions[a], regions[b])),
            Rtts::Unknown => None,
            Rtts::Loopback => Some(LOOPBACK_RTT_US),
            Rtts::Measured(measured) => measured(a, b),
        };
        let (degree, most_visible) = (self.degree(), self.visible_links.unwrap_or(usize::MAX));
        let (mut all, mut visible) = (vec![0; self.validators], vec![0; self.validators]);
        let mut links = Vec::new();
        for (a, b) in self.shuffled_pairs() {
            if all[a].max(all[b]) < degree {
                let hidden = visible[a].max(visible[b]) >= most_visible;
                for end in [a, b] {
                    all[end] += 1;
                    visible[end] += usize::from(!hidden);
                }
                let between = [a, b].map(|end| ValidatorIndex(end as u16));
                links.push(Link { between, rtt_us: rtt_us(a, b), hidden });
            }
        }
        links.sort_by_key(|link| link.between);
        links
    }

    /// All pairs. The first ones form a cycle through every validator.
    fn shuffled_pairs(&self) -> Vec<(usize, usize)> {
        let count = self.validators;
        let mut cycle: Vec<usize> = (0..count).collect();
        cycle.sort_by_key(|node| scramble(!self.seed, *node as u64));
        let mut pairs: Vec<_> =
            (0..count).flat_map(|a| (a + 1..count).map(move |b| (a, b))).collect();
        pairs.sort_by_cached_key(|&(a, b)| {
            (b - a != 1 && b - a != count - 1, scramble(self.seed, (a * count + b) as u64))
        });
        pairs.into_iter().map(|(a, b)| (cycle[a].min(cycle[b]), cycle[a].max(cycle[b]))).collect()
    }

    /// The genesis of `entries`, whose number overrides [`Self::validators`].
    pub fn genesis(
        &self,
        chain_id: ChainId,
        time_ms: u64,
        mut entries: Vec<Entry>,
        rtts: Rtts,
    ) -> Genesis {
        let sized = Self { validators: entries.len(), ..self.clone() };
        for (entry, region) in entries.iter_mut().zip(sized.regions()) {
            if matches!(rtts, Rtts::Regions) && entry.region.is_empty() {
                entry.region.clone_from(&self.rtts.names()[region]);
            }
        }
        Genesis {
            version: FIRST_GENESIS_VERSION,
            chain_id,
            time_ms,
            params: sized.params(),
            validators: entries,
            links: sized.links(rtts),
            app_state: String::new(),
            imported: None,
        }
    }

    /// The genesis of a made-up network, in which validator i holds `MockKeys(i)`.
    pub fn mock_genesis(&self) -> Genesis {
        let entry = |i| {
            Entry::new(
                &MockKeys(i),
                format!("node{i}"),
                String::new(),
                format!("node{i}:26656"),
                Power(1),
            )
        };
        let entries = (0..self.validators as u64).map(entry).collect();
        self.genesis(ChainId(format!("stand-in-{}", self.seed)), 0, entries, Rtts::Regions)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chain::MockVerifier;

    #[test]
    fn the_default_degrees_are_the_papers() {
        for (validators, degree) in [(1, 0), (10, 9), (50, 20), (100, 40), (300, 40)] {
            let blueprint = Blueprint::new(validators);
            assert_eq!(blueprint.degree(), degree);
            let ends = 2 * blueprint.links(Rtts::Unknown).len();
            assert_eq!((ends + validators / 2) / validators, degree);
        }
    }

    #[test]
    fn the_sparsest_graphs_are_connected_and_keep_their_limits() {
        for (validators, seed) in (1..40).zip(0..) {
            let (degree, visible_links) = (Some(2 + validators % 4), Some(2));
            let genesis = Blueprint { degree, visible_links, seed, ..Blueprint::new(validators) }
                .mock_genesis();
            assert_eq!(genesis.check(&MockVerifier), Ok(()));
            for node in (0..validators as u16).map(ValidatorIndex) {
                let own = || genesis.links.iter().filter(|link| link.between.contains(&node));
                assert!(Some(own().count()) <= degree);
                assert!(Some(own().filter(|link| !link.hidden).count()) <= visible_links);
            }
        }
    }

    #[test]
    fn the_seed_decides_the_graph() {
        let links = |seed| Blueprint { seed, ..Blueprint::new(50) }.links(Rtts::Regions);
        assert_eq!(links(1), links(1));
        assert_ne!(links(1), links(2));
    }
}
