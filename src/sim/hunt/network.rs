//! A network: its settings, powers and graph, and which of its hosts are faulty.

use std::sync::Arc;
use std::time::Duration;

use super::behaviour::Behaviour;
use super::reconfiguration::Reconfiguration;
use crate::chain::Genesis;

/// The largest transaction, and the largest batch that a client submits: four chunks.
pub const BATCH_BYTES: u32 = 200_000;

/// Mock keys from this number on belong to hostile guests.
pub const FIRST_GUEST_KEYS: u64 = 100;

#[derive(Clone, Debug)]
pub struct Network {
    pub genesis: Arc<Genesis>,
    /// The validators by index, then any twins, any full node and any hostile guests.
    pub hosts: Vec<Role>,
    pub rtt_us: Vec<Vec<u32>>,
    /// Whether the timers leave room for the network's real delays. If not, rounds fail by
    /// themselves until the timeouts have grown.
    pub generous_timers: bool,
    pub reconfigurations: Vec<Reconfiguration>,
}

#[derive(Clone, Debug)]
pub struct Role {
    pub keys: u64,
    /// Empty for a correct host.
    pub behaviours: Vec<Behaviour>,
}

impl Role {
    pub fn is_correct(&self) -> bool {
        self.behaviours.is_empty()
    }

    pub fn is_hostile_guest(&self) -> bool {
        self.keys >= FIRST_GUEST_KEYS
    }
}

impl Network {
    /// The genesis validators, each with its power.
    pub fn validators(&self) -> impl Iterator<Item = (&Role, u64)> {
        self.hosts.iter().zip(self.genesis.validators.iter().map(|entry| entry.power.0))
    }

    pub fn faulty_power(&self) -> u64 {
        self.validators().filter(|(role, _)| !role.is_correct()).map(|(_, power)| power).sum()
    }

    pub fn total_power(&self) -> u64 {
        self.validators().map(|(_, power)| power).sum()
    }

    /// The correct hosts that are not in the genesis.
    pub fn full_nodes(&self) -> impl Iterator<Item = usize> {
        (self.genesis.validators.len()..self.hosts.len()).filter(|at| self.hosts[*at].is_correct())
    }

    /// The longest round trip between two correct validators, by the shortest path that avoids the
    /// faulty ones, where each link adds `per_link`. `None` if some have no such path.
    pub fn correct_diameter(&self, per_link: Duration) -> Option<Duration> {
        let count = self.genesis.validators.len();
        let mut paths = vec![vec![Duration::MAX; count]; count];
        for [a, b] in self.genesis.links.iter().map(|link| link.between.map(|end| end.get())) {
            let length = Duration::from_micros(self.rtt_us[a][b].into()) + per_link;
            (paths[a][b], paths[b][a]) = (length, length);
        }
        let correct = || (0..count).filter(|host| self.hosts[*host].is_correct());
        let pairs = || correct().flat_map(|a| correct().map(move |b| (a, b)));
        for via in correct() {
            for (a, b) in pairs() {
                paths[a][b] = paths[a][b].min(paths[a][via].saturating_add(paths[via][b]));
            }
        }
        let longest = pairs().filter(|(a, b)| a != b).map(|(a, b)| paths[a][b]).max();
        Some(longest.unwrap_or_default()).filter(|longest| *longest < Duration::MAX)
    }
}
