//! Validators that propose or relay late, with the adversaries of the hunt.

use std::collections::BTreeMap;
use std::time::Duration;

use super::crash::Victims;
use crate::chain::{ChainId, MockKeys};
use crate::protocol::Message;
use crate::sim::hunt::{LateRelay, SlowProposer};
use crate::sim::{HostId, Outbox};
use crate::topology::Blueprint;

/// Which validators are late, and by how much.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Lateness {
    pub who: Victims,
    pub delay: Duration,
}

pub struct SlowValidators {
    proposers: BTreeMap<HostId, SlowProposer>,
    relays: BTreeMap<HostId, LateRelay>,
}

impl SlowValidators {
    pub fn new(
        blueprint: &Blueprint,
        proposers: Option<Lateness>,
        relays: Option<Lateness>,
    ) -> Self {
        Self {
            proposers: adversaries(blueprint, proposers, SlowProposer::new),
            relays: adversaries(blueprint, relays, LateRelay::new),
        }
    }

    /// Returns `message` if it may go now, and otherwise sends it later.
    pub fn hold(
        &mut self,
        from: HostId,
        to: HostId,
        mut message: Message,
        outbox: &mut Outbox,
    ) -> Option<Message> {
        // The relay goes first, so that it sees which blocks are its own.
        if let Some(relay) = self.relays.get_mut(&from) {
            message = relay.hold(to, message, outbox)?;
        }
        match self.proposers.get_mut(&from) {
            Some(proposer) => proposer.hold(to, message, outbox),
            None => Some(message),
        }
    }
}

fn adversaries<T>(
    blueprint: &Blueprint,
    lateness: Option<Lateness>,
    new: fn(MockKeys, ChainId, Duration) -> T,
) -> BTreeMap<HostId, T> {
    let Some(Lateness { who, delay }) = lateness else { return BTreeMap::new() };
    let chain = blueprint.mock_genesis().chain_id;
    let adversary = |host: HostId| (host, new(MockKeys(host.0 as u64), chain.clone(), delay));
    who.choose_from_the_end(blueprint).into_iter().map(adversary).collect()
}
