//! A network: its settings, powers and graph, and which of its hosts are faulty.

use std::sync::Arc;

use super::behaviour::Behaviour;
use super::reconfiguration::Reconfiguration;
use crate::chain::Genesis;

/// Up to four chunks.
pub const BLOCK_BYTES: u32 = 200_000;

#[derive(Clone, Debug)]
pub struct Network {
    pub genesis: Arc<Genesis>,
    /// The validators by index, then any twins and any node that does not vote.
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
}
