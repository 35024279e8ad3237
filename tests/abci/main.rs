//! Networks whose nodes each have an ABCI application with accounts, gas and events.

mod accounts;
mod bank;
#[path = "../common/mod.rs"]
mod common;
mod import;
mod replies;
mod routes;

use std::fs;

use bank::Bank;
use common::Network;
use serde_json::{Value, json};

fn network(validators: usize, flags: &[&str]) -> Network {
    let patient = ["--app", "abci", "--config", "rpc.commit_timeout_ms=50000"];
    Network::with(validators, &[&patient[..], flags].concat())
}

/// Starts each node, with a bank of its own.
fn start(network: &mut Network, nodes: usize) -> Vec<Bank> {
    let banks: Vec<_> = (0..nodes).map(|_| Bank::listen()).collect();
    for (node, bank) in banks.iter().enumerate() {
        network.configure(node, &format!("app.abci={}", bank.address));
    }
    network.start_all();
    banks
}

fn edit_genesis(network: &Network, nodes: usize, edit: impl FnOnce(&mut Value)) {
    let path = |node| network.home(node).join("genesis.json");
    let mut genesis: Value = serde_json::from_slice(&fs::read(path(0)).unwrap()).unwrap();
    edit(&mut genesis);
    (0..nodes).for_each(|node| fs::write(path(node), genesis.to_string()).unwrap());
}

/// The section that `duet import` adds to a genesis.
fn imported(initial_height: u64, max_gas: i64) -> Value {
    json!({"initial_height": initial_height, "lists_validators": true, "consensus_params": {
        "max_bytes": 1_000_000, "max_gas": max_gas, "evidence_max_age_blocks": 1,
        "evidence_max_age_ns": 1, "evidence_max_bytes": 1, "pub_key_types": ["ed25519"], "app_version": 0,
    }})
}

fn route(method: &str, tx: &str) -> String {
    format!("{method}?tx=0x{}", hex::encode(tx))
}

#[track_caller]
fn send(network: &Network, node: usize, tx: &str) {
    assert_eq!(network.call(node, &route("broadcast_tx_sync", tx))["code"], 0, "{tx}");
}

/// The height, and the result.
#[track_caller]
fn commit(network: &Network, node: usize, tx: &str) -> (u64, Value) {
    let mut reply = network.call(node, &route("broadcast_tx_commit", tx));
    assert_eq!(reply["check_tx"]["code"], 0, "{tx}");
    (reply["height"].as_str().unwrap().parse().unwrap(), reply["tx_result"].take())
}
