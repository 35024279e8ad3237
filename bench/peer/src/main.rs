//! One validator of Commonware's simplex consensus, with its own p2p and block broadcast, under the
//! workload of Duet with no application: 1 kB transactions, blocks durable before the final vote,
//! and each transaction hashed and checked against the duplicate window.
//!
//! Where the two differ, the peer has the easier job. Its transactions appear in the leader's
//! memory, with no client, RPC or mempool. It votes with Ed25519, and cannot sync or retransmit.
//!
//! `bench/simplex.py` starts it. It prints `linked` once it has every link, reads the time at which
//! the load starts, and then prints a line for each block. It ends when its input does.

mod application;
mod block;
mod chain;
mod execution;
mod log;
mod spread;
mod validator;

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::{SystemTime, UNIX_EPOCH};

use clap::Parser;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Parser)]
struct Args {
    /// Those of all validators. The second leads first, and the rest follow in turn.
    #[arg(long, required = true, value_delimiter = ',')]
    addresses: Vec<SocketAddr>,
    /// This validator's place among them.
    #[arg(long)]
    index: usize,
    /// An empty directory for the logs.
    #[arg(long)]
    dir: PathBuf,
    /// Transactions offered each second. Without it, every block is full.
    #[arg(long)]
    rate: Option<u64>,
    /// The most transactions in a block.
    #[arg(long)]
    block_txs: u64,
    /// Views for which a leader stays.
    #[arg(long, default_value = "1")]
    term: NonZeroU32,
    /// Views by which optimistic validation may run ahead, within a term.
    #[arg(long, default_value_t = 0)]
    lookahead: u16,
    /// The least time between proposals.
    #[arg(long, default_value_t = 0)]
    gap_ms: u64,
    /// Send blocks as erasure-coded shards, which every validator passes on.
    #[arg(long)]
    coded: bool,
}

fn unix_us() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_micros() as u64)
}

fn main() {
    validator::run(Args::parse());
}
