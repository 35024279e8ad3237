//! `duet load`.

use std::time::Duration;

use clap::value_parser;
use serde_json::json;

use super::{Usage, parse_bytes, parse_duration};
use crate::lab::load::{Load, MAX_KEYS, MIN_TX_BYTES};
use crate::lab::{Client, Interrupt, Rate};

/// Offer load to a running network, and measure what it commits
///
/// At a fixed rate the generator is open-loop: latencies count from when a transaction was due, and
/// what a node refuses is reported, not sent again. Transactions are distinct key=value pairs of
/// random bytes.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  duet load --rate 5000 --duration 30s
  duet load --rpc 127.0.0.1:26657,127.0.0.1:26667 --rate max --duration 1m --json")]
pub struct Args {
    /// The nodes to spread the load over
    #[arg(long, value_name = "URL[,URL…]", value_delimiter = ',', default_value = super::DEFAULT_RPC)]
    rpc: Vec<Client>,
    /// Transactions a second over all nodes, or as many as they accept
    #[arg(long, value_name = "N|max")]
    rate: Rate,
    /// How long to offer load, including the warm-up
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    duration: Duration,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    workload: WorkloadArgs,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Workload")]
pub struct WorkloadArgs {
    /// The size of each transaction
    #[arg(long, value_name = "SIZE", default_value = "1000", value_parser = parse_bytes)]
    pub tx_bytes: u64,
    /// How many different keys the transactions write
    #[arg(long, value_name = "N", default_value_t = 50_000, value_parser = value_parser!(u64).range(1..=MAX_KEYS))]
    keys: u64,
    /// The start of the run that is not measured [default: a fifth of it, at most 5s]
    #[arg(long, value_name = "D", value_parser = humantime::parse_duration)]
    warmup: Option<Duration>,
    /// Connections to each node; a distant node needs more
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = value_parser!(u16).range(1..=32))]
    connections: u16,
}

impl WorkloadArgs {
    pub fn load(&self, rate: Option<Rate>, duration: Option<Duration>) -> Result<Load, Usage> {
        let Self { tx_bytes, keys, warmup, connections } = *self;
        if !(MIN_TX_BYTES..=4_000_000).contains(&tx_bytes) {
            return Err(Usage(format!("--tx-bytes must be from {MIN_TX_BYTES} to 4MB")));
        }
        if warmup.zip(duration).is_some_and(|(warmup, duration)| warmup >= duration) {
            return Err(Usage("--warmup must be shorter than --duration".into()));
        }
        Ok(Load { rate, duration, warmup, tx_bytes, keys, connections })
    }
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let load = args.workload.load(Some(args.rate), Some(args.duration))?;
    let mut outcome = load.run(&args.rpc, &Interrupt::listen()?, &mut |_| Ok(()))?;
    let urls: Vec<_> = args.rpc.iter().map(Client::to_string).collect();
    outcome.result.settings.insert("rpc".into(), json!(urls));
    if args.json {
        super::print_json(&outcome.result)?;
    } else {
        super::print(&outcome)?;
    }
    outcome.failure.map_or(Ok(()), Err)
}
