//! One machine: what survives a crash, and what does not.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use super::Nanos;
use super::core::Core;
use super::server::{Pool, Server, Shared};
use super::snapshots::{Pruning, SnapshotFiles};
use crate::chain::{AppHash, BlockId, Body, Certified, Header, Height, NodeId, Record};
use crate::protocol::state_sync::Trust;
use crate::protocol::{Event, Limits, LinkId};
use crate::topology::Membership;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct HostId(pub usize);

#[derive(Clone, Copy, Debug)]
pub struct HostSpec {
    /// The number of its mock keys. Two hosts may share one, and it need not be a validator's.
    pub keys: u64,
    pub limits: Limits,
}

#[derive(Clone, Debug)]
pub struct Committed {
    pub header: Arc<Header>,
    pub certificate: Certified,
    pub body: Arc<Body>,
}

pub struct Host {
    pub spec: HostSpec,
    pub id: NodeId,
    /// Rises at each crash, which cancels the tasks that were under way.
    pub incarnation: u32,
    pub clock_skew_ms: i64,
    pub sync: Nanos,
    /// Of its uplink, and of its downlink.
    pub line_ns_per_byte: f64,
    /// Mixed into the application's hash. Anything but zero makes it diverge.
    pub app_salt: u8,
    /// The identities that it has replaced, under which others may still dial its address.
    pub former_ids: Vec<NodeId>,
    pub configured_peers: Vec<NodeId>,
    pub pruning: Option<Pruning>,
    pub trust: Option<Trust>,
    pub machine: Machine,
    pub disk: Disk,
    pub unsynced: Unsynced,
    pub process: Option<Process>,
    /// The open link to each identity, and the host at its far end.
    pub links: BTreeMap<NodeId, (HostId, LinkId)>,
}

pub struct Machine {
    pub uplink: Shared,
    pub downlink: Shared,
    pub disk: Shared,
    pub network: Pool,
    pub verification: Server,
    pub consensus: Server,
    pub bodies: Pool,
    pub execution: Server,
}

pub struct Disk {
    pub records: Vec<Record>,
    /// Those past the last commit.
    pub blocks: BTreeMap<(Height, BlockId), (Arc<Header>, Arc<Body>)>,
    pub chain: Vec<Committed>,
    /// After each executed height, from the genesis on.
    pub app_hashes: Vec<AppHash>,
    pub membership: Membership,
    pub snapshots: SnapshotFiles,
}

/// Writes that were asked for, and would not survive a power cut.
#[derive(Default)]
pub struct Unsynced {
    pub records: Vec<Record>,
    /// How many of `records` the sync that is under way covers.
    pub syncing: usize,
    pub log: VecDeque<LogEntry>,
    pub log_synced_at: Nanos,
}

pub enum LogEntry {
    Block(Arc<Header>, Arc<Body>),
    Commit(Committed),
}

pub struct Process {
    pub core: Core,
    /// What waits for the consensus shard, and from when each is ready.
    pub inbox: VecDeque<(Nanos, Event)>,
    /// When the agenda next looks at the replica's timers.
    pub alarm: Nanos,
    pub neighbours: BTreeSet<NodeId>,
    pub dialling: BTreeSet<NodeId>,
    pub banned_until: BTreeMap<NodeId, Nanos>,
}

impl Machine {
    pub fn new(cpus: usize) -> Self {
        Self {
            uplink: Shared::default(),
            downlink: Shared::default(),
            disk: Shared::default(),
            network: Pool::new(crate::cpus::network_shards(cpus)),
            verification: Server::default(),
            consensus: Server::default(),
            bodies: Pool::new(crate::cpus::body_threads(cpus)),
            execution: Server::default(),
        }
    }

    pub fn shards(&mut self) -> impl Iterator<Item = &mut Server> {
        let Self { network, verification, consensus, bodies, execution, .. } = self;
        network.0.iter_mut().chain(&mut bodies.0).chain([verification, consensus, execution])
    }

    pub fn abandon(&mut self, now: Nanos) {
        self.shards().for_each(|shard| shard.abandon(now));
        for device in [&mut self.uplink, &mut self.downlink, &mut self.disk] {
            device.abandon(now);
        }
    }
}

impl Disk {
    pub fn new(membership: Membership) -> Self {
        Self {
            records: Vec::new(),
            blocks: BTreeMap::new(),
            chain: Vec::new(),
            app_hashes: vec![vec![0; 32]],
            membership,
            snapshots: SnapshotFiles::default(),
        }
    }

    pub fn executed(&self) -> Height {
        Height(self.app_hashes.len() as u64 - 1)
    }

    pub fn append(&mut self, entry: LogEntry) {
        match entry {
            LogEntry::Block(header, body) => {
                self.blocks.insert((header.height, header.id()), (header, body));
            }
            LogEntry::Commit(committed) => {
                let height = committed.header.height;
                self.blocks.retain(|(at, _), _| *at > height);
                self.records.retain(|record| record.height() > height);
                self.chain.push(committed);
            }
        }
    }
}
