//! Executes finalized blocks in order, and measures them.

use std::collections::{HashSet, VecDeque};
use std::hash::{BuildHasherDefault, Hasher};
use std::io;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use serde_json::{Value, json};

use crate::block::Block;
use crate::ids::TxId;
use crate::log::Log;
use crate::{Args, unix_us};

/// Duet's default `dedup_window_txs`.
const WINDOW_TXS: usize = 1_000_000;

/// Transaction ids are digests already.
#[derive(Default)]
struct Unhashed(u64);

impl Hasher for Unhashed {
    fn finish(&self) -> u64 {
        self.0
    }

    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes.first_chunk().copied().map_or(0, u64::from_le_bytes);
    }
}

pub struct Finalized {
    pub block: Block,
    pub at_us: u64,
    pub certificate: Vec<u8>,
}

/// Runs until the load's time is over, and returns this validator's figures.
pub fn run(args: &Args, mut log: Log, finalized: &Receiver<Finalized>) -> io::Result<Value> {
    let (from_us, to_us) =
        (args.start_us + args.seconds * 200_000, args.start_us + args.seconds * 1_000_000);
    let (mut seen, mut order) =
        (HashSet::<u128, BuildHasherDefault<Unhashed>>::default(), VecDeque::new());
    let (mut txs, mut blocks, mut latency_us, mut client_us) = (0.0, 0.0, 0.0, 0.0);
    while unix_us() < to_us {
        let Finalized { block, at_us, certificate } =
            match finalized.recv_timeout(Duration::from_millis(100)) {
                Ok(finalized) => finalized,
                Err(RecvTimeoutError::Timeout) => continue,
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(io::Error::other("consensus stopped"));
                }
            };
        log.append(&certificate)?;
        let mut executed = 0.0;
        for TxId(id) in TxId::of_each(block.txs().iter().map(|tx| &tx[..])) {
            let id = u128::from_le_bytes(id);
            executed += f64::from(seen.insert(id));
            order.push_back(id);
            if order.len() > WINDOW_TXS {
                order.pop_front().map(|oldest| seen.remove(&oldest));
            }
        }
        if (from_us..to_us).contains(&unix_us()) && executed > 0.0 {
            let middle = (block.first() + block.end()) as f64 / 2.0;
            let scheduled_us = args.start_us as f64 + middle * 1e6 / args.rate.unwrap_or(1) as f64;
            (txs, blocks) = (txs + executed, blocks + 1.0);
            latency_us += at_us.saturating_sub(block.time_us()) as f64;
            client_us += executed * (unix_us() as f64 - scheduled_us);
        }
    }
    let tps = txs * 1e6 / (to_us - from_us) as f64;
    Ok(
        json!({"tps": tps, "latency_ms": latency_us / blocks / 1e3, "client_latency_ms": client_us / txs / 1e3}),
    )
}
