//! The routes that find things again.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::common::{Network, wait_for, wait_until};
use crate::{commit, edit_genesis, imported, network, route, send, start};

pub fn base64(text: &str) -> String {
    BASE64_STANDARD.encode(text)
}

fn search(network: &Network, method: &str, query: &str, more: &str) -> Result<Value, String> {
    let query: String = form_urlencoded::byte_serialize(query.as_bytes()).collect();
    network.try_call(0, &format!("{method}?query={query}{more}"))
}

/// The transactions on the page, and the count of all.
fn found(network: &Network, query: &str, more: &str) -> Value {
    let reply = search(network, "tx_search", query, more).unwrap();
    let txs: Vec<_> =
        reply["txs"].as_array().unwrap().iter().map(|it| &it["tx_result"]["log"]).collect();
    json!([txs, reply["total_count"]])
}

#[test]
fn transactions_and_blocks_are_found_by_their_events_once_those_are_indexed() {
    let mut network = network(1, &["--config", "storage.event_index=false"]);
    let _banks = start(&mut network, 1);
    let heights = ["ann/0", "bo/0", "ann/1", "ann/2"].map(|tx| commit(&network, 0, tx).0);
    let refusal = search(&network, "tx_search", "pay.from='ann'", "").unwrap_err();
    assert!(refusal.contains("storage.event_index"), "{refusal}");
    network.stop(0);
    network.configure(0, "storage.event_index=true");
    network.start(0);
    wait_until("the index", || found(&network, "pay.from='ann'", "")[1] == "3");

    let (second, last) = (heights[1], heights[3]);
    for (query, more, expected) in [
        ("pay.from='ann'".into(), "&prove=true&per_page=2&page=2", json!([["ann/2"], "3"])),
        ("pay.nonce='0'".into(), "&order_by=desc", json!([["bo/0", "ann/0"], "2"])),
        ("pay.from='ann' AND pay.nonce='1'".into(), "", json!([["ann/1"], "1"])),
        ("pay.from='ann' AND pay.nonce>0".into(), "", json!([["ann/1", "ann/2"], "2"])),
        (format!("tx.height>={second} AND tx.height<{last}"), "", json!([["bo/0", "ann/1"], "2"])),
        ("pay.note='bo/0'".into(), "", json!([[], "0"])),
        (format!("pay.note='bo/0' AND tx.height={second}"), "", json!([["bo/0"], "1"])),
        ("tx.height=99999999".into(), "", json!([[], "0"])),
    ] {
        assert_eq!(found(&network, &query, more), expected, "{query}");
    }

    let blocks =
        search(&network, "block_search", "tick.parity='odd' AND block.height<=4", "").unwrap();
    let block = network.call(0, "block?height=3");
    assert_eq!((&blocks["total_count"], &blocks["blocks"][0]), (&json!("2"), &block));
    let hash = block["block_id"]["hash"].as_str().unwrap();
    assert_eq!(network.call(0, &format!("block_by_hash?hash=0x{hash}")), block);
    assert_eq!(
        network.call(0, &format!("header_by_hash?hash=0x{hash}"))["header"],
        block["block"]["header"]
    );
    assert!(
        network.call(0, &format!("block_by_hash?hash=0x{}", "0".repeat(64)))["block"].is_null()
    );
    assert_eq!(
        network.call(0, &format!("block_results?height={last}"))["app_hash"],
        "AAAAAAAAAAQ="
    );
}

#[test]
fn on_an_imported_chain_a_proof_leads_from_a_transaction_to_the_data_hash_of_its_header() {
    let mut network = network(1, &[]);
    edit_genesis(&network, 1, |genesis| genesis["imported"] = imported(1, -1));
    let _banks = start(&mut network, 1);
    let txs = ["ann/0", "bo/0"];
    network.submit(0, &txs.join("\n"));
    let [first, second] = txs.map(|tx| Sha256::digest([&[0], &Sha256::digest(tx)[..]].concat()));
    let root = hex::encode_upper(Sha256::digest([&[1], &first[..], &second[..]].concat()));

    let route = format!("tx?hash=0x{}", hex::encode(Sha256::digest("bo/0")));
    let found = wait_for("the index", || network.try_call(0, &format!("{route}&prove=true")).ok());
    let [leaf, aunt] = [second, first].map(|hash| BASE64_STANDARD.encode(hash));
    let path = json!({"total": "2", "index": "1", "leaf_hash": leaf, "aunts": [aunt]});
    assert_eq!(found["proof"], json!({"root_hash": root, "data": base64("bo/0"), "proof": path}));
    let header = network.call(0, &format!("header?height={}", found["height"].as_str().unwrap()));
    assert_eq!(header["header"]["data_hash"], root);
    let searched = search(&network, "tx_search", "pay.from='bo'", "&prove=true").unwrap();
    assert_eq!(searched["txs"][0], found);
    assert_eq!(network.call(0, &route).get("proof"), None);
}

#[test]
fn before_its_genesis_time_a_node_keeps_transactions_and_makes_no_block() {
    let mut network = network(1, &[]);
    let launch_ms = std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64 + 3_600_000;
    edit_genesis(&network, 1, |genesis| genesis["time_ms"] = launch_ms.into());
    let _banks = start(&mut network, 1);
    network.stop(0);
    network.configure(0, "rpc.commit_timeout_ms=1000");
    network.start(0);
    assert_eq!(network.call(0, &route("check_tx", "bo/1"))["code"], 32);
    send(&network, 0, "ann/0");
    assert!(
        network
            .try_call(0, &route("broadcast_tx_commit", "ann/1"))
            .unwrap_err()
            .contains("timed out")
    );
    let waiting = network.call(0, "unconfirmed_txs?limit=1");
    assert_eq!((&waiting["txs"], &waiting["total"]), (&json!([base64("ann/0")]), &json!("2")));
    assert_eq!(network.height(0), 0);
    let problems = network.call(0, "diagnosis")["problems"].take();
    assert_eq!(json!([problems[0]["kind"], problems[1]]), json!(["before_genesis", null]));
    assert!(network.log(0).contains("starts at its genesis time"));
}
