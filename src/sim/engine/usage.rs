//! What the hosts have used of their machines.

use std::time::Duration;

use super::{Hooks, HostId, World};
use crate::protocol::{Control, Message};

/// For how long each part of one host has been busy.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage(pub [Duration; Self::PARTS.len()]);

impl Usage {
    pub const PARTS: [&str; 8] = [
        "uplink",
        "downlink",
        "disk",
        "network_shard",
        "verification_shard",
        "consensus_shard",
        "body_shard",
        "execution_shard",
    ];
}

/// All that all hosts have sent, by kind.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    pub wire_bytes: [u64; Self::KINDS.len()],
    pub messages: [u64; Self::KINDS.len()],
    /// Bulk messages that found their link's queue full.
    pub dropped: u64,
}

impl Traffic {
    pub const KINDS: [&str; 7] =
        ["chunks", "transactions", "proposals", "votes", "certificates", "repair", "other"];

    pub(super) fn count(&mut self, message: &Message, wire_bytes: usize) {
        let kind = match message {
            Message::Chunk(_) => 0,
            Message::Forward { .. } => 1,
            Message::Control(control) => match control {
                Control::Proposal(_) | Control::Header(_) => 2,
                Control::Votes(_) | Control::CheckedVotes(_) => 3,
                Control::Certificate(_) | Control::Commit { .. } => 4,
                Control::Stalled(_)
                | Control::Have(_)
                | Control::Want { .. }
                | Control::WantHeader(_)
                | Control::WantCommit(_) => 5,
                _ => 6,
            },
        };
        self.wire_bytes[kind] += wire_bytes as u64;
        self.messages[kind] += 1;
    }
}

impl<H: Hooks> World<H> {
    pub fn usage(&self, host: HostId) -> Usage {
        let machine = &self.hosts[host.0].machine;
        let parts = [
            machine.uplink.bulk,
            machine.downlink.bulk,
            machine.disk.bulk,
            machine.network,
            machine.verification,
            machine.consensus,
            machine.bodies,
            machine.execution,
        ];
        Usage(parts.map(|part| Duration::from_nanos(part.busy(self.now))))
    }

    pub fn traffic(&self) -> Traffic {
        self.traffic
    }
}
