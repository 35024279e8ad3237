use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::client::{Http, assert_error, base64};
use crate::common::wait_for;
use crate::{lone_node, stalled_node};

#[test]
fn a_transaction_is_found_again_by_every_route() {
    let network = lone_node(&["--config", "storage.tx_index=true"]);
    let mut http = Http::new(&network);
    // Bare quotes, as curl sends them, and on a connection that is used again and again.
    let commit = http.get(r#"/broadcast_tx_commit?tx="name=<zoë>""#).json()["result"].take();
    let (tx, height) = (base64("name=<zoë>"), commit["height"].as_str().unwrap());
    let hash = hex::encode_upper(Sha256::digest("name=<zoë>"));
    assert_eq!((&commit["hash"], &commit["tx_result"]["code"]), (&json!(hash), &json!(0)));

    let mut get = |target: String| http.get(&target).json()["result"].take();
    assert_eq!(get(r#"/abci_query?data="name""#.into())["response"]["value"], base64("<zoë>"));
    let block = get(format!("/block?height={height}"));
    assert_eq!(block["block"]["data"]["txs"], json!([tx]));
    assert_eq!(
        get(format!("/commit?height={height}"))["signed_header"]["commit"]["block_id"],
        block["block_id"]
    );
    assert_eq!(
        get(format!("/block_results?height={height}"))["txs_results"],
        json!([commit["tx_result"]])
    );
    let proposer = &block["block"]["header"]["proposer_address"];
    assert_eq!(&get(format!("/validators?height={height}"))["validators"][0]["address"], proposer);
    assert_eq!(&get("/status".into())["validator_info"]["address"], proposer);
    let found = wait_for("the index", || {
        Some(get(format!("/tx?hash=0x{hash}"))).filter(|found| !found.is_null())
    });
    assert_eq!((&found["tx"], &found["height"]), (&json!(tx), &json!(height)));
    for query in [format!("tx.hash='{hash}'"), format!("tx.height={height}")] {
        assert_eq!(get(format!(r#"/tx_search?query="{query}""#))["txs"], json!([found]));
    }
}

#[test]
fn a_rejected_or_repeated_transaction_says_so() {
    let network = lone_node(&[]);
    let mut http = Http::new(&network);
    let mut commit =
        |tx| http.call("broadcast_tx_commit", json!({"tx": base64(tx)}))["result"].take();
    let rejected = commit("no equals sign");
    assert_eq!((&rejected["check_tx"]["code"], &rejected["height"]), (&json!(1), &json!("0")));
    assert_eq!(commit("a=1")["tx_result"]["code"], 0);
    assert_eq!(commit("a=1")["tx_result"]["codespace"], "duet");
    let huge = json!({"tx": base64(vec![b'='; 1_000_001])});
    assert_error(&http.call("broadcast_tx_sync", huge), -32603, "limit of 1000000");
}

#[test]
fn a_batch_is_answered_call_by_call() {
    let network = lone_node(&[]);
    let batch = json!([
        {"id": "a", "method": "broadcast_tx_commit", "params": [base64("k=v")]},
        {"method": "health"},
        {"id": 2, "method": "abci_query", "params": {"data": hex::encode("k")}},
        {"id": 3, "method": "block", "params": {"height": "999999"}},
        {"id": 4, "method": "subscribe", "params": {"query": "tm.event='Tx'"}},
        7,
    ]);
    let replies = Http::new(&network).post("/", batch.to_string()).json();
    let ids: Value = replies.as_array().unwrap().iter().map(|reply| reply["id"].clone()).collect();
    assert_eq!(ids, json!(["a", 2, 3, 4, null]));
    assert_eq!(replies[1]["result"]["response"]["value"], base64("v"));
    assert_error(&replies[2], -32603, "less than or equal to the current");
    assert_error(&replies[3], -32603, "/websocket");
    assert_error(&replies[4], -32600, "an object");
}

#[test]
fn before_the_first_block_the_node_answers_and_keeps_what_it_is_given() {
    let mut network = stalled_node(&["--config", "rpc.commit_timeout_ms=100"]);
    let mut http = Http::new(&network);
    let status = http.call("status", json!({}))["result"]["sync_info"].take();
    assert_eq!(
        (&status["latest_block_height"], &status["catching_up"]),
        (&json!("0"), &json!(true))
    );
    assert_eq!(http.call("validators", json!({}))["result"]["total"], "2");
    for method in ["genesis", "net_info", "network", "abci_info", "consensus_params"] {
        assert!(http.call(method, json!({}))["result"].is_object(), "{method}");
    }
    for method in ["block", "commit", "block_results"] {
        assert_error(&http.call(method, json!({})), -32603, "current blockchain height 0");
    }
    assert_error(
        &http.call("broadcast_tx_commit", json!([base64("early=yes")])),
        -32603,
        "timed out",
    );
    wait_for("the mempool to show it", || {
        (http.call("num_unconfirmed_txs", json!({}))["result"]["total"] == "1").then_some(())
    });
    network.start(1);
    wait_for("it to commit", || (network.query(1, "early") == "yes").then_some(()));
    assert_eq!(
        http.call("net_info", json!({}))["result"]["peers"][0]["node_info"]["moniker"],
        "node1"
    );
}

#[test]
fn only_listed_origins_may_read_replies_in_a_browser() {
    let network = stalled_node(&["--config", r#"rpc.cors_origins=["https://wallet.example"]"#]);
    let mut http = Http::new(&network);
    for (origin, is_allowed) in [("https://wallet.example", true), ("https://other.example", false)]
    {
        http.send(format!("OPTIONS / HTTP/1.1\r\nhost: node\r\norigin: {origin}\r\n\r\n"));
        assert_eq!(http.reply().head.contains("access-control-allow-origin"), is_allowed);
    }
}
