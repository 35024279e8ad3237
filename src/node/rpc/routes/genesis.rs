//! The genesis in CometBFT's form, whole or in chunks.

use std::io::{self, Write};
use std::ops::Range;

use serde::{Serialize, Serializer};
use serde_json::value::RawValue;

use super::json::{List, Text, base64, object, time};
use super::{Node, Outcome, shapes};
use crate::chain::Genesis;
use crate::node::rpc::jsonrpc::Error;

/// As in CometBFT.
const CHUNK_BYTES: u64 = 16 << 20;

/// The reply holds the state twice.
const MAX_WHOLE_STATE_BYTES: usize = 100_000_000;

/// CometBFT's is JSON, and ours is any text.
struct AppState<'a>(&'a str);

impl Serialize for AppState<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match serde_json::from_str::<&RawValue>(self.0) {
            Ok(json) => json.serialize(out),
            Err(_) if self.0.is_empty() => out.serialize_none(),
            Err(_) => out.serialize_str(self.0),
        }
    }
}

fn document(node: &Node) -> impl Serialize {
    let genesis: &Genesis = node.handle.genesis();
    let params = genesis.imported.as_ref().map(|imported| imported.consensus_params.clone());
    object! {
        "genesis_time": time(genesis.time_ms),
        "chain_id": &genesis.chain_id,
        "initial_height": Text(genesis.first_height()),
        "consensus_params": shapes::consensus_params(node.or_default_params(params)),
        "validators": List(|| genesis.validators.iter().map(|entry| object! {
            "address": shapes::address(&entry.id),
            "pub_key": shapes::public_key(&entry.id),
            "power": Text(entry.power),
            "name": &entry.name,
        })),
        "app_hash": "",
        "app_state": AppState(&genesis.app_state),
        "duet": genesis,
    }
}

pub fn whole(node: &Node) -> Outcome {
    let state_bytes = node.handle.genesis().app_state.len();
    if state_bytes > MAX_WHOLE_STATE_BYTES {
        return Err(Error::failed("the genesis is too large for one reply; use genesis_chunked"));
    }
    node.check_room(state_bytes)?;
    node.encode(&object! { "genesis": document(node) })
}

/// Keeps one range of what is written to it, so that the whole document is never in memory.
struct Window {
    range: Range<u64>,
    written: u64,
    kept: Vec<u8>,
}

impl Write for Window {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let within = |at: u64| at.saturating_sub(self.written).min(bytes.len() as u64) as usize;
        self.kept.extend_from_slice(&bytes[within(self.range.start)..within(self.range.end)]);
        self.written += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn chunk(node: &Node, chunk: u64) -> Outcome {
    let start = chunk.saturating_mul(CHUNK_BYTES);
    let mut window =
        Window { range: start..start.saturating_add(CHUNK_BYTES), written: 0, kept: Vec::new() };
    serde_json::to_writer(&mut window, &document(node)).map_err(Error::failed)?;
    let total = window.written.div_ceil(CHUNK_BYTES);
    if chunk >= total {
        return Err(Error::failed(format!(
            "there are {total} chunks, from 0 up, so {chunk} is invalid"
        )));
    }
    node.encode(
        &object! { "chunk": Text(chunk), "total": Text(total), "data": base64(&window.kept) },
    )
}
