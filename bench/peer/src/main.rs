//! Runs Commonware's simplex consensus, with its own p2p and block broadcast, under the workload
//! that `duet devnet --app null` has: validator processes on loopback, 1 kB transactions, blocks
//! durable before the final vote, and each transaction hashed and checked against a window.
//!
//! Where the two differ, the peer has the easier job. Its transactions appear in the leader's
//! memory, with no client, RPC or mempool. It votes with Ed25519, and cannot sync or retransmit.

mod application;
mod block;
mod execution;
mod ids;
mod log;
mod validator;

use std::error::Error;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{SystemTime, UNIX_EPOCH};

use clap::Parser;
use serde_json::{Value, json};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The time that the validators get to connect before the load starts, for each of them.
const START_DELAY_US: u64 = 1_000_000;

#[derive(Clone, Parser)]
struct Args {
    #[arg(long, default_value_t = 4)]
    validators: u16,
    /// The most transactions in a block.
    #[arg(long, default_value_t = 2000)]
    block_txs: u64,
    /// Transactions offered each second. Without it, every block is full.
    #[arg(long)]
    rate: Option<u64>,
    /// How long the load lasts. The first fifth is warm-up.
    #[arg(long, default_value_t = 15)]
    seconds: u64,
    /// An empty directory for the logs.
    #[arg(long)]
    dir: PathBuf,
    #[arg(long, default_value_t = 27656)]
    base_port: u16,
    /// Set on the processes that the first one starts.
    #[arg(long, hide = true)]
    index: Option<u16>,
    #[arg(long, hide = true, default_value_t = 0)]
    start_us: u64,
}

fn unix_us() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_micros() as u64)
}

fn main() -> Result<(), Box<dyn Error>> {
    let args = Args::parse();
    if let Some(index) = args.index {
        validator::run(args, index);
        return Ok(());
    }
    let start_us = unix_us() + START_DELAY_US * u64::from(args.validators.max(4));
    let spawn = |index| {
        Command::new(std::env::current_exe()?)
            .args(std::env::args().skip(1))
            .args([format!("--index={index}"), format!("--start-us={start_us}")])
            .stdout(Stdio::piped())
            .spawn()
    };
    let mut reports: Vec<Value> = Vec::new();
    for child in (0..args.validators).map(spawn).collect::<Result<Vec<_>, _>>()? {
        let output = child.wait_with_output()?;
        reports.push(serde_json::from_slice(&output.stdout).map_err(|_| "a validator failed")?);
    }
    let mean = |key| {
        reports.iter().filter_map(|report| report[key].as_f64()).sum::<f64>() / reports.len() as f64
    };
    let result = json!({
        "tps": mean("tps"),
        "latency_ms": {"mean": mean("latency_ms")},
        "client_latency_ms": args.rate.map(|_| json!({"mean": mean("client_latency_ms")})),
        "block_txs": args.block_txs,
    });
    println!("{result}");
    Ok(())
}
