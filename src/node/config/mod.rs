//! `config.toml`: what an operator chooses for one node alone.

mod parse;
mod peer;
#[cfg(feature = "cli")]
mod render;
mod state_sync;
mod values;

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};

use serde::{Deserialize, Serialize};

use crate::chain::{Bitmap, NodeId, ValidatorIndex};
use crate::protocol::Limits;
use crate::protocol::state_sync::Trust;
pub use peer::PeerAddress;
pub use state_sync::Snapshots;

const CONFIG_VERSION: u32 = 1;

/// Defines a table whose keys all have defaults. `default.toml` says what each one means.
macro_rules! tables {
    ($($name:ident { $($(#[$attribute:meta])* $key:ident: $kind:ty = $default:expr,)* })*) => {$(
        #[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(default, deny_unknown_fields, expecting = "a table")]
        pub struct $name {
            $($(#[$attribute])* pub $key: $kind,)*
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($key: $default,)* }
            }
        }
    )*};
}

tables! {
    Config {
        version: u32 = CONFIG_VERSION,
        halt_height: u64 = 0,
        /// From the command line alone, since it must not outlast one run.
        #[serde(skip)]
        resume_signing: bool = false,
        /// The application, for the log. An embedder's is not the one that `app` names.
        #[serde(skip)]
        app_name: String = "embedded".into(),
        p2p: P2p = P2p::default(),
        rpc: Rpc = Rpc::default(),
        mempool: Mempool = Mempool::default(),
        storage: Storage = Storage::default(),
        state_sync: StateSync = StateSync::default(),
        app: App = App::default(),
        shards: Shards = Shards::default(),
        log: Log = Log::default(),
        wan: Option<Wan> = None,
        experiment: Option<Experiment> = None,
    }
    P2p {
        #[serde(deserialize_with = "values::listener")]
        listen: SocketAddr = (Ipv4Addr::LOCALHOST, 26656).into(),
        peers: Vec<PeerAddress> = Vec::new(),
        max_guests: usize = 16,
        #[serde(deserialize_with = "values::size")]
        guest_bytes_per_s: u64 = 25_000_000,
        max_handshakes: usize = 256,
        #[serde(deserialize_with = "values::size")]
        serve_bytes_per_s: u64 = Limits::default().serve_bytes_per_s,
        congestion_control: String = String::new(),
    }
    Rpc {
        #[serde(deserialize_with = "values::listener")]
        listen: SocketAddr = (Ipv4Addr::LOCALHOST, 26657).into(),
        max_connections: usize = 900,
        max_websockets: usize = 100,
        max_subscriptions: usize = 16,
        #[serde(deserialize_with = "values::size")]
        max_body_bytes: usize = 16_000_000,
        #[serde(deserialize_with = "values::size")]
        max_unread_bytes: usize = 128_000_000,
        commit_timeout_ms: u64 = 10_000,
        cors_origins: Vec<String> = Vec::new(),
    }
    Mempool {
        #[serde(deserialize_with = "values::size")]
        max_bytes: usize = Limits::default().mempool_bytes,
    }
    Storage {
        retain_blocks: u64 = 0,
        #[serde(deserialize_with = "values::size")]
        retain_bytes: u64 = 0,
        #[serde(deserialize_with = "values::size")]
        segment_bytes: u64 = 64_000_000,
        tx_index: bool = true,
        event_index: bool = true,
    }
    StateSync {
        #[serde(deserialize_with = "state_sync::read_trust", serialize_with = "state_sync::write_trust")]
        trust: Option<Trust> = None,
        trust_period_s: u64 = Limits::default().trust_period_s,
        automatic: bool = true,
        snapshots: Snapshots = Snapshots::Auto,
        snapshot_blocks: u64 = 0,
        snapshots_kept: usize = 2,
        #[serde(deserialize_with = "values::size")]
        serve_bytes_per_s: u64 = Limits::default().snapshot_bytes_per_s,
    }
    App {
        kind: AppKind = AppKind::Kv,
        abci: String = "tcp://127.0.0.1:26658".into(),
    }
    Shards {
        pin: bool = true,
        cpus: Option<CpuMap> = None,
    }
    Log {
        level: LogLevel = LogLevel::Info,
        format: LogFormat = LogFormat::Text,
    }
    Wan {
        host_mbit_s: u32 = 750,
        flow_mbit_s: u32 = 800,
        kappa: u32 = 20_000,
        rtt_us: BTreeMap<NodeId, u32> = BTreeMap::new(),
    }
    Experiment {
        not_proposing: Vec<ValidatorIndex> = Vec::new(),
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CpuMap {
    pub network: Vec<usize>,
    pub consensus: usize,
    pub verify: usize,
    pub rpc: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[serde(rename_all = "lowercase")]
pub enum AppKind {
    /// The built-in key-value store.
    #[serde(alias = "KV", alias = "Kv")]
    Kv,
    /// Accepts every transaction and does nothing.
    #[serde(alias = "NULL", alias = "Null")]
    Null,
    /// An external program that speaks ABCI.
    #[serde(alias = "ABCI", alias = "Abci")]
    Abci,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Text,
    Json,
}

#[cfg(test)]
impl Wan {
    /// The paper's hosts and flows, with these round trips to the other nodes.
    pub fn new(rtt_us: BTreeMap<NodeId, u32>) -> Self {
        Self { rtt_us, ..Self::default() }
    }
}

impl Config {
    /// Where a testnet's node looks for an ABCI application: on the port after its RPC's.
    #[cfg(feature = "cli")]
    pub(crate) fn abci_beside_rpc(&self) -> String {
        format!("tcp://{}:{}", self.rpc.listen.ip(), u32::from(self.rpc.listen.port()) + 1)
    }

    /// The validators whose turns to propose are skipped.
    pub fn not_proposing(&self) -> Bitmap {
        self.experiment.iter().flat_map(|table| &table.not_proposing).copied().collect()
    }

    /// Names the first setting that is out of range.
    pub fn check(&self) -> Result<(), String> {
        if self.version != CONFIG_VERSION {
            return Err(format!(
                "version is {}, but this build reads version {CONFIG_VERSION}; upgrade duet",
                self.version
            ));
        }
        const TERA: u64 = 1_000_000_000_000;
        let (p2p, wan) = (&self.p2p, self.wan.clone().unwrap_or_default());
        let network_shards = self.shards.cpus.as_ref().map_or(1, |cpus| cpus.network.len());
        let longest_rtt_us = wan.rtt_us.values().copied().max().unwrap_or(0);
        let ranges = [
            ("p2p.max_guests", p2p.max_guests as u64, 0..=10_000),
            ("p2p.guest_bytes_per_s", p2p.guest_bytes_per_s, 100_000..=TERA),
            ("p2p.max_handshakes", p2p.max_handshakes as u64, 16..=10_000),
            ("p2p.serve_bytes_per_s", p2p.serve_bytes_per_s, 100_000..=TERA),
            ("rpc.max_connections", self.rpc.max_connections as u64, 1..=1_000_000),
            ("rpc.max_websockets", self.rpc.max_websockets as u64, 0..=1_000_000),
            ("rpc.max_subscriptions", self.rpc.max_subscriptions as u64, 1..=10_000),
            ("rpc.max_body_bytes", self.rpc.max_body_bytes as u64, 1000..=1_000_000_000),
            ("rpc.max_unread_bytes", self.rpc.max_unread_bytes as u64, 100_000..=TERA),
            ("rpc.commit_timeout_ms", self.rpc.commit_timeout_ms, 1..=3_600_000),
            ("mempool.max_bytes", self.mempool.max_bytes as u64, 1000..=TERA),
            ("storage.segment_bytes", self.storage.segment_bytes, 4096..=TERA),
            ("state_sync.trust_period_s", self.state_sync.trust_period_s, 1..=TERA),
            ("state_sync.snapshots_kept", self.state_sync.snapshots_kept as u64, 1..=4),
            ("state_sync.serve_bytes_per_s", self.state_sync.serve_bytes_per_s, 100_000..=TERA),
            ("the length of shards.cpus.network", network_shards as u64, 1..=64),
            ("wan.host_mbit_s", wan.host_mbit_s.into(), 1..=1_000_000),
            ("wan.flow_mbit_s", wan.flow_mbit_s.into(), 1..=1_000_000),
            ("wan.kappa", wan.kappa.into(), 1000..=1_000_000_000),
            ("an entry of wan.rtt_us", longest_rtt_us.into(), 0..=10_000_000),
        ];
        match ranges.into_iter().find(|(_, value, range)| !range.contains(value)) {
            Some((name, value, range)) => Err(format!(
                "{name} is {value}, but must be from {} to {}",
                range.start(),
                range.end()
            )),
            None => Ok(()),
        }
    }
}
