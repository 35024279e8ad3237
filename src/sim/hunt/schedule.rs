//! A network, and what happens to it during the fault phase.

use std::fmt;
use std::time::Duration;

use fastrand::Rng;

use super::behaviour::Behaviour;
use super::bounds;
use super::network::Network;
use super::random::pick;
use super::reconfiguration::Change;
use super::step::Step;

#[derive(Clone, Debug)]
pub struct Schedule {
    pub(super) seed: u64,
    pub(super) network: Network,
    /// In order of time, none after `heals_at`.
    pub(super) steps: Vec<(Duration, Step)>,
    pub(super) heals_at: Duration,
    /// The `latency` checker judges the writes from this time until `heals_at`.
    pub(super) timed_from: Option<Duration>,
}

impl Schedule {
    /// With no steps yet.
    pub(super) fn new(seed: u64, network: Network, heals_at: Duration) -> Self {
        Self { seed, network, steps: Vec::new(), heals_at, timed_from: None }
    }

    /// Whether every correct host is up and connected from start to end, and has only the
    /// adversaries to cope with.
    pub(super) fn spares_correct_hosts(&self) -> bool {
        let is_faulty = |host: &usize| !self.network.hosts[*host].is_correct();
        self.steps.iter().all(|(at, step)| match step {
            Step::Submit { .. } => true,
            Step::Reconfigure(it) => it.change != Change::Rekey,
            Step::Start { host } => at.is_zero() || is_faulty(host),
            Step::Crash { host, .. } => is_faulty(host),
            _ => false,
        })
    }

    /// The same network and writes up to `until`, with every validator correct and no hostile guests.
    pub(super) fn without_faults(&self, until: Duration) -> Self {
        let mut network = self.network.clone();
        network.hosts.retain(|role| !role.is_hostile_guest());
        network.hosts.iter_mut().for_each(|role| role.behaviours.clear());
        let starts = (0..network.hosts.len()).map(|host| (Duration::ZERO, Step::Start { host }));
        let writes = self
            .steps
            .iter()
            .filter(|(at, step)| *at < until && matches!(step, Step::Submit { .. }));
        let steps = starts.chain(writes.cloned()).collect();
        Self { steps, ..Self::new(self.seed, network, until) }
    }

    pub(super) fn add(&mut self, at: Duration, step: Step) {
        self.steps.push((at.min(self.heals_at), step));
    }

    /// About two writes a second, each through some correct host.
    pub(super) fn add_steady_writes(&mut self, rng: &mut Rng, bytes: usize) {
        let mut at = Duration::ZERO;
        while at < self.heals_at {
            let host = self.host(rng);
            if self.network.hosts[host].is_correct() {
                self.add(at, Step::Submit { hosts: vec![host], bytes });
                at += Duration::from_millis(rng.u64(250..750));
            }
        }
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

    pub(super) fn prunes(&self) -> bool {
        self.steps.iter().any(|(_, step)| matches!(step, Step::Prune { .. }))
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
        writeln!(
            f,
            "after them, each block is due within {:?}",
            bounds::commit_time(&self.network)
        )?;
        writeln!(f, "{:?}", genesis.params)?;
        for (host, role) in hosts.iter().enumerate() {
            let Some(entry) = genesis.validators.get(role.keys as usize) else {
                writeln!(f, "host {host}: does not vote, behaviours {:?}", role.behaviours)?;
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
