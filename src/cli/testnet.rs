//! `duet testnet`, and the flags that `duet devnet` shares with it.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::Result;
use clap::value_parser;

use super::Usage;
use super::network::NetworkArgs;
use super::params::{ParamArgs, Setting};
use crate::lab::testnet::{DEFAULT_BASE_PORT, LocalNode, Testnet};
use crate::node::{AppKind, Config, Wan};

/// Write ready homes for a network on this host
///
/// Node i listens for peers on port P+10i, and for RPC on P+10i+1. With --app abci, it looks for
/// its application on P+10i+2.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  duet testnet --validators 4 --out net && duet run --home net/node0
  duet testnet --validators 10 --wan --full-nodes 1 --out net --base-port 30000")]
pub struct Args {
    /// Where to write node0, node1, …
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// The first node's port for peers
    #[arg(long, value_name = "P", default_value_t = DEFAULT_BASE_PORT, value_parser = value_parser!(u16).range(1..))]
    base_port: u16,
    #[command(flatten)]
    local: LocalArgs,
}

#[derive(clap::Args)]
pub struct LocalArgs {
    /// Emulate the delays and bandwidth between the validators' regions
    #[arg(long)]
    wan: bool,
    /// Leave the round trips out of the genesis, for the network to measure
    #[arg(long)]
    no_rtts: bool,
    /// Add nodes that follow the chain without voting
    #[arg(long, value_name = "K", default_value_t = 0)]
    full_nodes: u8,
    /// The application that the nodes run
    #[arg(long, value_enum, default_value = "kv")]
    app: AppKind,
    /// Set a key of every config.toml, as in mempool.max_bytes=8MB; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    config: Vec<Setting>,
    #[command(flatten)]
    network: NetworkArgs,
    #[command(flatten)]
    pub params: ParamArgs,
}

impl LocalArgs {
    /// The flags have the last word over `config`.
    pub fn testnet(&self, mut config: Config) -> Result<Testnet> {
        let blueprint = self.network.blueprint(4)?;
        if self.network.names_regions() && !self.wan {
            super::warn("without --wan, --placement and --rtt do not affect the links");
        }
        let mut params = blueprint.params();
        self.params.apply(&mut params)?;
        config.app.kind = self.app;
        config.wan = self.wan.then(Wan::default);
        // Each node would pin itself to the same few CPUs, and leave the others idle.
        config.shards.pin = false;
        let listeners = (config.p2p.listen, config.rpc.listen);
        Setting::configure(&self.config, &mut config)?;
        if listeners != (config.p2p.listen, config.rpc.listen) {
            return Err(
                Usage("each node listens on ports of its own; use --base-port".into()).into()
            );
        }
        let (full_nodes, with_rtts) = (self.full_nodes.into(), !self.no_rtts);
        Ok(Testnet { blueprint, full_nodes, params, config, with_rtts })
    }
}

pub fn addresses(testnet: &Testnet, base_port: u16) -> Result<Vec<[SocketAddr; 2]>, Usage> {
    let too_high = || Usage(format!("from --base-port {base_port}, the ports would pass 65535"));
    testnet.addresses(base_port).ok_or_else(too_high)
}

pub fn describe(node: &LocalNode) -> String {
    let line = format!("{}  http://{}  {}", node.home.dir().display(), node.rpc, node.region);
    line.trim_end().into()
}

pub fn run(args: Args) -> Result<()> {
    let testnet = args.local.testnet(Config::default())?;
    let nodes = testnet.write(&args.out, &addresses(&testnet, args.base_port)?)?;
    nodes.iter().try_for_each(|node| super::print(describe(node)))?;
    super::print("Start each with `duet run --home DIR`.")
}
