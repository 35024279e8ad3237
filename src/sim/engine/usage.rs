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
            Message::Chunk(_) | Message::Piece(_) => 0,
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
            machine.uplink.bulk.busy(self.now),
            machine.downlink.bulk.busy(self.now),
            machine.disk.bulk.busy(self.now),
            machine.network.busy(self.now),
            machine.verification.busy(self.now),
            machine.consensus.busy(self.now),
            machine.bodies.busy(self.now),
            machine.execution.busy(self.now),
        ];
        Usage(parts.map(Duration::from_nanos))
    }

    pub fn traffic(&self) -> Traffic {
        self.traffic
    }
}
