use serde_json::json;

use crate::client::{Http, WebSocket, assert_error, base64, numbered};
use crate::common::{Network, wait_until};
use crate::{lone_node, stalled_node};

#[test]
fn oversized_requests_are_refused_with_the_limit() {
    let network = stalled_node(&["--config", "rpc.max_body_bytes=100000"]);
    let mut announced = Http::new(&network);
    announced.send("POST / HTTP/1.1\r\nhost: node\r\ncontent-length: 999999999999\r\n\r\n");
    assert_eq!(announced.reply().status, 413);

    let mut chunked = Http::new(&network);
    chunked.send("POST / HTTP/1.1\r\nhost: node\r\ntransfer-encoding: chunked\r\n\r\n");
    chunked.send(format!("1000\r\n{}\r\n", " ".repeat(0x1000)).repeat(30) + "0\r\n\r\n");
    assert_error(&chunked.reply().json(), -32600, "100000 bytes");

    let mut http = Http::new(&network);
    assert_error(&http.post("/", "[".repeat(90_000)).json(), -32600, "levels deep");
    assert_eq!(http.get("/no_such_method").status, 404);
    assert_eq!(http.get("/health").status, 200);

    let mut socket = WebSocket::new(&network);
    socket.send("a", "broadcast_tx_sync", json!([base64(vec![b'='; 80_000])]));
    assert_eq!(socket.next(), None);
}

#[test]
fn connections_over_the_limit_are_told_so_until_a_place_is_free() {
    let network = stalled_node(&["--config", "rpc.max_connections=3"]);
    let mut held = Vec::new();
    wait_until("three places", || {
        let mut http = Http::new(&network);
        held.extend((http.get("/health").status == 200).then_some(http));
        held.len() == 3
    });
    let refused = Http::new(&network).get("/health");
    assert!(refused.status == 503 && refused.body.contains("rpc.max_connections"), "{refused:?}");
    held.pop();
    wait_until("a free place", || Http::new(&network).get("/health").status == 200);
}

#[test]
fn clients_that_do_not_read_large_blocks_hold_bounded_memory_and_stop_nothing() {
    let network = lone_node(&["--config", "rpc.max_unread_bytes=2000000"]);
    let mut http = Http::new(&network);
    let receipt = http.post("/v1/txs", numbered(0..1, 900_000)).json();
    let target = format!("/block?height={}", http.blocks_of(&receipt)[0]["height"]);

    let mut stuck = Vec::new();
    wait_until("the budget for replies to run out", || {
        let mut reader = Http::new(&network);
        reader.start_get(&target);
        let is_served = reader.head().starts_with("HTTP/1.1 200");
        stuck.push(reader);
        assert!(stuck.len() < 10, "replies pile up without bound");
        !is_served
    });
    let commit = http.call("broadcast_tx_commit", json!([base64("still=running")]));
    assert_eq!(commit["result"]["tx_result"]["code"], 0, "{commit}");
    drop(stuck);
    wait_until("the block to be served again", || http.get(&target).status == 200);
}

#[test]
fn short_batches_of_many_calls_that_wait_hold_bounded_memory() {
    let network = stalled_node(&["--config", "rpc.commit_timeout_ms=80000"]);
    let mut calls = vec![json!(0); 999];
    calls.push(json!({"id": 1, "method": "broadcast_tx_commit", "params": [base64("a=1")]}));
    let (mut socket, batch) = (WebSocket::new(&network), json!(calls));
    (0..110).for_each(|_| socket.send_json(&batch));
    assert_error(&socket.next().unwrap(), -32603, "too many requests");
}

#[test]
fn a_websocket_that_leaves_its_replies_unread_is_not_read_from() {
    let network = lone_node(&[]);
    let (mut socket, mut http) = (WebSocket::new(&network), Http::new(&network));
    let receipt = http.post("/v1/txs", numbered(0..1, 900_000)).json();
    let height = http.blocks_of(&receipt)[0]["height"].to_string();
    (0..4).for_each(|_| socket.send("block", "block", json!([height])));
    // This one queues behind those, so their replies are made by the time that it returns.
    assert!(http.call("block", json!([height]))["result"].is_object());
    network.advance(2);

    // The node was already waiting for one more request.
    socket.send("spare", "health", json!([]));
    socket.send("last", "broadcast_tx_commit", json!([base64("read=yes")]));
    network.advance(3);
    assert_eq!(network.query(0, "read"), "");
    assert_eq!(socket.next_for("last")["result"]["tx_result"]["code"], 0);
}

#[test]
fn a_subscriber_that_does_not_read_is_cancelled_and_told_why() {
    let network = lone_node(&["--config", "rpc.max_unread_bytes=2000000"]);
    let (mut socket, mut http) = (WebSocket::new(&network), Http::new(&network));
    for number in 0..16 {
        socket.subscribe(&number.to_string(), &format!("tm.event='Tx' AND tx.height > -{number}"));
    }
    assert_error(
        &socket.call("more", "subscribe", json!(["tm.event='Tx'"])),
        -32603,
        "16 subscriptions",
    );
    let receipt = http.post("/v1/txs", numbered(0..1, 500_000)).json();
    http.blocks_of(&receipt);
    // Another subscriber shows when the events of that block, and of one more, have been queued.
    let mut witness = WebSocket::new(&network);
    witness.subscribe("blocks", "tm.event='NewBlockHeader'");
    witness.next_for("blocks");

    let last = std::iter::from_fn(|| socket.next()).find(|message| message["error"].is_object());
    assert_error(&last.unwrap(), -32000, "not pulling messages fast enough");
}

#[test]
fn websockets_over_the_limit_are_refused_until_one_closes() {
    let network = stalled_node(&[]);
    let mut held: Vec<_> = (0..100).map(|_| WebSocket::new(&network)).collect();
    let status_of_one_more = || {
        let mut http = Http::new(&network);
        http.send(WebSocket::UPGRADE);
        http.head()[9..12].to_owned()
    };
    assert_eq!(status_of_one_more(), "503");
    held.pop();
    wait_until("a free place", || status_of_one_more() == "101");
}

#[test]
fn hundreds_of_subscribers_are_served_once_the_limits_are_raised() {
    let limits = ["--config", "rpc.max_websockets=300", "--config", "rpc.max_subscriptions=20"];
    let mut network = Network::with(1, &limits);
    network.start_all();
    let mut sockets: Vec<_> = (0..300).map(|_| WebSocket::new(&network)).collect();
    for height in 1..20 {
        sockets[0].subscribe("other", &format!("tx.height = {height}"));
    }
    sockets.iter_mut().for_each(|socket| socket.subscribe("blocks", "tm.event='NewBlock'"));
    for socket in &mut sockets {
        assert!(socket.next_for("blocks")["result"]["data"]["value"]["block"].is_object());
    }
}
