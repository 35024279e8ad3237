//! Methods that describe this node.

use std::time::{Duration, SystemTime};

use serde::Serialize;

use super::json::{EMPTY_LIST, List, NULL, Text, object, time, upper_hex};
use super::{Node, Outcome, shapes};
use crate::app::comet::VERSION;
use crate::chain::{Entry, Header, Height, NodeId, Power};
use crate::protocol::WIRE_VERSION;
use crate::topology::View;

fn entry_of(view: &View, id: NodeId) -> Option<&Entry> {
    view.iter().map(|(_, member)| &member.entry).find(|entry| entry.id == id)
}

/// Clients refuse an empty name or hash.
fn or_else<'a>(text: &'a str, fallback: &'a str) -> String {
    if text.is_empty() { fallback } else { text }.to_owned()
}

fn node_info(node: &Node, id: NodeId, entry: Option<&Entry>, listen: String) -> impl Serialize {
    let (address, is_own) = (shapes::address(&id).to_lowercase(), id == node.handle.id());
    let rpc_address = format!("tcp://{}", node.handle.config().rpc.listen);
    object! {
        "protocol_version": object! {
            "p2p": Text(WIRE_VERSION), "block": shapes::BLOCK_PROTOCOL, "app": Text(node.app_version()),
        },
        "id": address.clone(),
        "listen_addr": format!("tcp://{listen}"),
        "network": &node.handle.genesis().chain_id,
        "version": VERSION,
        "channels": "",
        "moniker": or_else(entry.map_or("", |entry| &entry.name), &address),
        "other": object! {
            "tx_index": if is_own && node.storage().indexes_txs() { "on" } else { "off" },
            "rpc_address": if is_own { rpc_address } else { String::new() },
        },
        "duet_id": id,
    }
}

/// Before the first block, the genesis is reported as the latest block.
pub fn status(node: &Node) -> Outcome {
    let (chain, snapshot) = (node.storage().status(), node.handle.snapshot());
    let (genesis, id) = (node.handle.genesis(), node.handle.id());
    let entry = entry_of(snapshot.plan.view(), id);
    let mark = |header: Option<&Header>| match header {
        Some(header) => (header.height, header.id(), header.time_ms),
        None => (Height(0), node.genesis_id, genesis.time_ms),
    };
    let (earliest, latest) = (mark(chain.earliest_header.as_deref()), mark(chain.last.as_deref()));
    let earliest_app_hash =
        chain.earliest_header.as_ref().map_or(&chain.app_hash, |header| &header.app_hash);
    node.encode(&object! {
        "node_info": node_info(node, id, entry, node.handle.config().p2p.listen.to_string()),
        "sync_info": object! {
            "latest_block_hash": upper_hex(latest.1.0),
            "latest_app_hash": or_else(&upper_hex(&chain.app_hash), "00"),
            "latest_block_height": Text(latest.0),
            "latest_block_time": time(latest.2),
            "earliest_block_hash": upper_hex(earliest.1.0),
            "earliest_app_hash": upper_hex(earliest_app_hash),
            "earliest_block_height": Text(earliest.0),
            "earliest_block_time": time(earliest.2),
            "catching_up": snapshot.catching_up,
        },
        "validator_info": object! {
            "address": shapes::address(&id),
            "pub_key": shapes::public_key(&id),
            "voting_power": Text(entry.map_or(Power(0), |entry| entry.power)),
        },
    })
}

pub fn net_info(node: &Node) -> Outcome {
    let (snapshot, links) = (node.handle.snapshot(), node.handle.peer_addresses());
    let peers = || {
        links.iter().map(|link| {
            let entry = entry_of(snapshot.plan.view(), link.id);
            let listen =
                entry.map_or_else(|| link.address.to_string(), |entry| entry.address.clone());
            let (peer, age) =
                (snapshot.peers.iter().find(|peer| peer.link == link.link), link.since.elapsed());
            object! {
                "node_info": node_info(node, link.id, entry, listen),
                "is_outbound": link.outbound,
                "connection_status": object! {
                    "Duration": Text(age.as_nanos()),
                    "SendMonitor": monitor(age),
                    "RecvMonitor": monitor(age),
                    "Channels": EMPTY_LIST,
                },
                "remote_ip": link.address.ip(),
                "height": peer.map(|peer| Text(peer.committed)),
                "rtt_ms": peer.and_then(|peer| peer.rtt).map(|rtt| rtt.as_micros() as f64 / 1000.0),
            }
        })
    };
    node.encode(&object! {
        "listening": true,
        "listeners": [format!("Listener(@{})", node.handle.config().p2p.listen)],
        "n_peers": Text(links.len()),
        "peers": List(peers),
    })
}

/// Clients require these fields. Traffic is counted in the metrics instead.
fn monitor(age: Duration) -> impl Serialize {
    let now = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    object! {
        "Active": true,
        "Start": time(now.saturating_sub(age).as_millis() as u64),
        "Duration": Text(age.as_nanos()),
        "Idle": "0", "Bytes": "0", "Samples": "0", "InstRate": "0", "CurRate": "0", "AvgRate": "0",
        "PeakRate": "0", "BytesRem": "0", "TimeRem": "0", "Progress": 0,
    }
}

pub fn num_unconfirmed_txs(node: &Node) -> Outcome {
    let snapshot = node.handle.snapshot();
    node.encode(&object! {
        "n_txs": Text(snapshot.mempool_txs),
        "total": Text(snapshot.mempool_txs),
        "total_bytes": Text(snapshot.mempool_bytes),
        "txs": NULL,
    })
}
