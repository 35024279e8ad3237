//! `duet devnet`.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use serde_json::{Map, Value, json};

use super::import::PaceArgs;
use super::load::WorkloadArgs;
use super::testnet::{LocalArgs, addresses, describe};
use crate::chain::Genesis;
use crate::lab::devnet::cosmos::{CHAIN_ID, Cosmos, KEY};
use crate::lab::devnet::{self, Devnet, Scratch};
use crate::lab::testnet::{LocalNode, Testnet, require_free};
use crate::lab::{DisagreementKind, Interrupt, Progress, Rate, network_settings, object};
use crate::node::{AppKind, Config, Home};

/// What each node keeps of its block log.
const RETAIN_BYTES: u64 = 500_000_000;

/// Run a network on this host, and measure it
///
/// Each validator is a process of its own, with signatures, encryption and fsync on. At the end
/// their chains are compared. Each keeps the last 500 MB of blocks.
#[derive(clap::Args)]
#[command(mut_group("pace", |group| group.requires("cosmos")))]
#[command(after_help = "Examples:
  duet devnet
  duet devnet --cosmos ./simd
  duet devnet --load max --duration 20s
  duet devnet --validators 10 --wan --profile paper --load 2000 --duration 1m --json")]
pub struct Args {
    /// Transactions a second to offer, or as many as the network accepts; turns the index of
    /// transactions off
    #[arg(long, value_name = "N|max")]
    load: Option<Rate>,
    /// How long to run, from the first block [default: until Ctrl-C]
    #[arg(long, value_name = "D", value_parser = super::parse_duration)]
    duration: Option<Duration>,
    /// Keep the homes and logs here [default: a temporary directory]
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
    /// The first node's port for peers; its RPC is on the next [default: 26656, if free]
    #[arg(long, value_name = "P", value_parser = clap::value_parser!(u16).range(1..))]
    base_port: Option<u16>,
    /// Run a new chain of this Cosmos SDK binary, with one process of it beside each node
    #[arg(long, value_name = "BINARY", conflicts_with_all = ["load", "app"])]
    cosmos: Option<PathBuf>,
    #[command(flatten)]
    pace: PaceArgs,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    local: LocalArgs,
    #[command(flatten)]
    workload: WorkloadArgs,
}

impl Args {
    fn testnet(&self) -> Result<Testnet> {
        let mut config = Config::default();
        config.storage.retain_bytes = RETAIN_BYTES;
        config.storage.tx_index = self.load.is_none();
        self.local.testnet(config)
    }

    /// Writes the homes of a Cosmos SDK chain, and those of its nodes.
    fn import(
        &self,
        binary: &Path,
        testnet: &mut Testnet,
        dir: &Path,
        addresses: &[[SocketAddr; 2]],
    ) -> Result<(Vec<LocalNode>, Cosmos)> {
        require_free(
            &addresses.iter().map(|[_, rpc]| Cosmos::addresses(*rpc)).collect::<Vec<_>>(),
        )?;
        let cosmos = Cosmos::create(binary, dir, testnet.blueprint.validators, addresses.len())?;
        let comet = cosmos.comet_home(0)?.genesis()?;
        self.pace.apply(&comet, &mut testnet.params);
        self.local.params.apply(&mut testnet.params)?;
        testnet.config.app.kind = AppKind::Abci;
        let adapt = |genesis: &mut Genesis| {
            // The links go by the validators' places, so those stay.
            let members = comet.members(&genesis.validators)?;
            for entry in &mut genesis.validators {
                let member = members.iter().find(|member| member.id == entry.id);
                entry.power = member.context("a validator has no gentx")?.power;
            }
            comet.fill(genesis);
            Ok(())
        };
        let keys = |node, home: &Home| cosmos.comet_home(node)?.import_keys(home);
        Ok((testnet.write_with(dir, addresses, keys, adapt)?, cosmos))
    }
}

/// How to use the chain.
fn cosmos_hints(binary: &Path, cosmos: &Cosmos, rpc: SocketAddr) -> String {
    let ([_, grpc, rest], binary, home) =
        (Cosmos::addresses(rpc), binary.display(), cosmos.home(0).display());
    format!(
        "app0 serves gRPC on {grpc} and REST on http://{rest}. Its key `{KEY}` has funds:\n  \
         {binary} tx bank send {KEY} ADDRESS AMOUNT --home {home} --keyring-backend test \
         --chain-id {CHAIN_ID} --node tcp://{rpc}"
    )
}

fn settings(testnet: &Testnet) -> Map<String, Value> {
    let mut settings = network_settings(&testnet.blueprint, &testnet.params);
    settings.extend(object(json!({
        "wan": testnet.config.wan.is_some(),
        "rtts_in_genesis": testnet.with_rtts,
        "full_nodes": testnet.full_nodes,
        "config": testnet.config,
        "cpus": std::thread::available_parallelism().ok(),
        "duet_version": env!("CARGO_PKG_VERSION"),
    })));
    settings
}

pub fn run(args: Args) -> Result<()> {
    let (load, mut testnet) = (args.workload.load(args.load, args.duration)?, args.testnet()?);
    let max_tx_bytes = testnet.params.consensus.max_tx_bytes;
    if args.load.is_some() && load.tx_bytes > max_tx_bytes.into() {
        return Err(super::Usage(format!("--tx-bytes is over the limit of {max_tx_bytes}")).into());
    }
    let base_port = args.base_port.or_else(|| testnet.free_base_port());
    let addresses = addresses(&testnet, base_port.context("there is no free range of ports")?)?;
    require_free(&addresses)?;
    let interrupt = Interrupt::listen()?;
    let scratch = args.dir.is_none().then(Scratch::new).transpose()?;
    let dir = scratch.as_ref().map(Scratch::path).or(args.dir.as_deref());
    let dir = dir.context("there is no directory")?;
    let (nodes, cosmos) = match &args.cosmos {
        Some(binary) => {
            args.import(binary, &mut testnet, dir, &addresses).map(|it| (it.0, Some(it.1)))?
        }
        None => (testnet.write(dir, &addresses)?, None),
    };

    let mut devnet = Devnet::start(&nodes, cosmos.as_ref(), scratch.as_ref())?;
    devnet.wait_until_ready(&interrupt)?;
    let lines = nodes.iter().zip(devnet.process_ids());
    let mut lines: Vec<_> =
        lines.map(|(node, id)| format!("{}  (pid {id})", describe(node))).collect();
    let chain = args.cosmos.as_deref().zip(cosmos.as_ref());
    lines.extend(chain.map(|(binary, cosmos)| cosmos_hints(binary, cosmos, nodes[0].rpc)));
    let ending = if args.duration.is_none() { "\nReady. Ctrl-C stops the network." } else { "" };
    Progress::new(None).note(lines.join("\n") + ending);
    let clients = devnet.clients.clone();
    let mut outcome = load.run(&clients, &interrupt, &mut |progress| devnet.poll(progress))?;
    let usage = devnet.usage();
    drop(devnet);

    let result = &mut outcome.result;
    if let Some(hung) = outcome.silent.iter().map(|node| &usage[*node]).find(|node| node.live) {
        let detail = format!("{} runs, but does not answer", hung.name);
        outcome.failure.get_or_insert(anyhow!("{detail}"));
        result.disagree(DisagreementKind::Silent, detail);
    }
    result.command = "devnet".into();
    result.settings.extend(settings(&testnet));
    result.extra.insert("nodes".into(), json!(usage));
    if args.json {
        super::print_json(result)?;
    } else {
        super::print(&outcome)?;
        usage.iter().try_for_each(print_usage)?;
    }
    outcome.failure.map_or(Ok(()), Err)
}

fn print_usage(usage: &devnet::Usage) -> Result<()> {
    let devnet::Usage { name, peak_resident_bytes, cpu_s, live } = usage;
    let (megabytes, note) = (peak_resident_bytes / 1_000_000, if *live { "" } else { ", stopped" });
    super::print(format_args!(
        "{name:<17}{megabytes} MB resident at most, {cpu_s:.1} s of CPU{note}"
    ))
}
