use serde_json::{Value, json};

use crate::client::{Http, framed, numbered};
use crate::common::wait_until;
use crate::{lone_node, stalled_node};

fn total(blocks: &[Value], key: &str) -> u64 {
    let batches = blocks.iter().flat_map(|block| block["batches"].as_array().unwrap());
    batches.map(|batch| batch[key].as_u64().unwrap()).sum()
}

#[test]
fn the_receipt_and_the_feed_account_for_every_transaction() {
    let network = lone_node(&[]);
    let mut http = Http::new(&network);
    let body = [numbered(0..600, 1000), framed(["rejected"]), numbered(590..700, 1000)].concat();
    let reply = http.post("/v1/txs", &body);
    let receipt = reply.json();
    assert_eq!(
        (reply.status, &receipt["handled_txs"], &receipt["handled_bytes"]),
        (200, &json!(711), &json!(body.len()))
    );
    assert_eq!(
        (&receipt["rejected_txs"], &receipt["rejections"][0]["index"]),
        (&json!(1), &json!(600))
    );
    let blocks = http.blocks_of(&receipt);
    assert_eq!((total(&blocks, "executed"), total(&blocks, "duplicate")), (700, 10));
    assert_eq!(
        blocks.iter().map(|block| block["executed_bytes"].as_u64().unwrap()).sum::<u64>(),
        700_000
    );
    assert_eq!(blocks[0]["author"], network.call(0, "status")["node_info"]["duet_id"]);
}

#[test]
fn a_malformed_body_keeps_its_good_start_and_names_the_fault() {
    let network = lone_node(&[]);
    let mut http = Http::new(&network);
    for (key, tail, status) in
        [("a", &b"\x09\0\0\0cut"[..], 400), ("b", b"key=value, unframed", 413)]
    {
        let reply = http.post("/v1/txs", [&framed([format!("{key}=1")]), tail].concat());
        let receipt = reply.json();
        assert_eq!((reply.status, &receipt["handled_txs"]), (status, &json!(1)));
        assert!(receipt["error"]["message"].as_str().unwrap().starts_with("transaction 1 "));
        http.blocks_of(&receipt);
        assert_eq!(network.query(0, key), "1");
    }
    assert_eq!(http.post("/v1/txs?wait_ms=soon", "").status, 400);
    assert_eq!(http.get("/v1/txs").status, 405);
}

#[test]
fn a_full_mempool_refuses_the_rest_or_lets_the_client_wait_for_room() {
    let mut network = stalled_node(&["--config", "mempool.max_bytes=1000000"]);
    let (mut http, body) = (Http::new(&network), numbered(0..4000, 1000));
    let refused = http.post("/v1/txs", &body);
    let receipt = refused.json();
    assert_eq!(
        (refused.status, &receipt["error"]["kind"], &receipt["handled_txs"]),
        (429, &json!("full"), &json!(768))
    );
    wait_until("the mempool to show as much", || {
        network.call(0, "num_unconfirmed_txs")["total"] == "768"
    });

    let rest = body[receipt["handled_bytes"].as_u64().unwrap() as usize..].to_vec();
    let waiting = std::thread::spawn(move || http.post("/v1/txs?wait_ms=60000", rest));
    network.start(1);
    let accepted = waiting.join().unwrap();
    assert_eq!(accepted.status, 200, "{accepted:?}");
    let batches =
        [&receipt, &accepted.json()].map(|receipt| receipt["batches"].as_array().unwrap().clone());
    let blocks = Http::new(&network).blocks_of(&json!({"height": 0, "batches": batches.concat()}));
    assert_eq!(total(&blocks, "executed"), 4000);
}
