//! A network, and what happens to it during the fault phase.

use std::fmt;
use std::time::Duration;

use fastrand::Rng;

use super::behaviour::Behaviour;
use super::network::Network;
use super::random::pick;
use super::step::Step;

#[derive(Clone, Debug)]
pub struct Schedule {
    pub(super) seed: u64,
    pub(super) network: Network,
    /// In order of time, none after `heals_at`.
    pub(super) steps: Vec<(Duration, Step)>,
    pub(super) heals_at: Duration,
}

impl Schedule {
    pub(super) fn add(&mut self, at: Duration, step: Step) {
        self.steps.push((at.min(self.heals_at), step));
    }

    pub(super) fn moment(&self, rng: &mut Rng) -> Duration {
        Duration::from_micros(rng.u64(..self.heals_at.as_micros() as u64))
    }

    pub(super) fn host(&self, rng: &mut Rng) -> usize {
        rng.usize(..self.network.hosts.len())
    }

    /// One host, about half of them, or all.
    pub(super) fn some_hosts(&self, rng: &mut Rng) -> Vec<usize> {
        let all = self.network.hosts.len();
        let count = pick(rng, &[1, 1, all / 2, all.div_ceil(2), all]);
        rng.choose_multiple(0..all, count)
    }

    /// The hosts that run once the network has healed.
    pub(super) fn survivors(&self) -> impl Iterator<Item = usize> {
        let roles = self.network.hosts.iter().enumerate();
        roles
            .filter(|(_, role)| !role.behaviours.contains(&Behaviour::PermanentCrash))
            .map(|(host, _)| host)
    }
}

impl fmt::Display for Schedule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Network { genesis, hosts, .. } = &self.network;
        writeln!(f, "seed {}: faults for {:?}", self.seed, self.heals_at)?;
        writeln!(f, "{:?}", genesis.params)?;
        for (host, role) in hosts.iter().enumerate() {
            let Some(entry) = genesis.validators.get(role.keys as usize) else {
                writeln!(f, "host {host}: does not vote")?;
                continue;
            };
            let ends = genesis.links.iter().map(|link| link.between.map(|end| u64::from(end.0)));
            let peers: Vec<u64> = ends
                .filter(|ends| ends.contains(&role.keys))
                .map(|[a, b]| a + b - role.keys)
                .collect();
            let (keys, power, behaviours) = (role.keys, entry.power, &role.behaviours);
            writeln!(
                f,
                "host {host}: validator {keys}, power {power}, links {peers:?}, behaviours {behaviours:?}"
            )?;
        }
        Ok(())
    }
}
