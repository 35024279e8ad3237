//! `duet devnet`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use serde_json::{Map, Value, json};

use super::load::WorkloadArgs;
use super::testnet::{LocalArgs, addresses, describe};
use crate::lab::devnet::{self, Devnet, Scratch};
use crate::lab::testnet::{Testnet, require_free};
use crate::lab::{DisagreementKind, Interrupt, Progress, Rate, network_settings, object};
use crate::node::Config;

/// What each node keeps of its block log.
const RETAIN_BYTES: u64 = 500_000_000;

/// Run a network on this host, and measure it
///
/// Each validator is a process of its own, with signatures, encryption and fsync on. At the end
/// their chains are compared. Each keeps the last 500 MB of blocks.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  duet devnet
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
    let (load, testnet) = (args.workload.load(args.load, args.duration)?, args.testnet()?);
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
    let nodes = testnet.write(dir.context("there is no directory")?, &addresses)?;

    let mut devnet = Devnet::start(&nodes, scratch.as_ref())?;
    devnet.wait_until_ready(&interrupt)?;
    let lines = nodes.iter().zip(devnet.process_ids());
    let lines: Vec<_> = lines.map(|(node, id)| format!("{}  (pid {id})", describe(node))).collect();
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
