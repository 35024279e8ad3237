use serde_json::{Value, json};

use crate::client::{Http, WebSocket, assert_error, base64, framed};
use crate::lone_node;

fn height_of(event: &Value) -> u64 {
    event["result"]["data"]["value"]["block"]["header"]["height"].as_str().unwrap().parse().unwrap()
}

#[test]
fn a_subscriber_gets_every_block_as_the_block_route_gives_it() {
    let network = lone_node(&[]);
    let mut socket = WebSocket::new(&network);
    socket.subscribe("blocks", "tm.event = 'NewBlock'");
    let events = [(); 3].map(|()| socket.next_for("blocks"));
    let first = height_of(&events[0]);
    assert_eq!(events.each_ref().map(height_of), [first, first + 1, first + 2]);
    assert_eq!(events[2]["result"]["query"], "tm.event = 'NewBlock'");
    let block = network.call(0, &format!("block?height={}", first + 2));
    assert_eq!(events[2]["result"]["data"]["value"]["block"], block["block"]);

    assert_error(
        &socket.call("again", "subscribe", json!(["tm.event = 'NewBlock'"])),
        -32603,
        "already",
    );
    assert_eq!(
        socket.call("end", "unsubscribe", json!(["tm.event = 'NewBlock'"]))["result"],
        json!({})
    );
    network.advance(2);
    socket.send("last", "unsubscribe_all", json!({}));
    assert_error(&socket.next().unwrap(), -32603, "not found");
}

#[test]
fn transaction_events_follow_the_query_and_skip_duplicates() {
    let network = lone_node(&[]);
    let (mut all, mut one) = (WebSocket::new(&network), WebSocket::new(&network));
    let hash = hex::encode_upper(<sha2::Sha256 as sha2::Digest>::digest("b=2"));
    all.subscribe("txs", "tm.event='Tx'");
    one.subscribe("txs", &format!("tm.event='Tx' AND tx.hash='{hash}'"));
    assert_error(&one.call("bad", "subscribe", json!(["tm.event is Tx"])), -32603, "offset 9");
    Http::new(&network).post("/v1/txs", framed(["a=1", "a=1", "b=2"]));

    let tx_of = |event: Value| event["result"]["data"]["value"]["TxResult"]["tx"].clone();
    assert_eq!([(); 2].map(|()| tx_of(all.next_for("txs"))), [base64("a=1"), base64("b=2")]);
    assert_eq!(tx_of(one.next_for("txs")), base64("b=2"));
}

#[test]
fn many_broadcasts_share_one_socket_and_each_gets_its_reply() {
    let network = lone_node(&[]);
    let mut socket = WebSocket::new(&network);
    for number in 0..300 {
        socket.send(
            &number.to_string(),
            "broadcast_tx_commit",
            json!({"tx": base64(format!("k={number}"))}),
        );
    }
    let replies = (0..300).map(|_| socket.next().unwrap());
    let done = replies.filter(|reply| reply["result"]["tx_result"]["code"] == 0);
    let mut ids: Vec<u32> =
        done.map(|reply| reply["id"].as_str().unwrap().parse().unwrap()).collect();
    ids.sort_unstable();
    assert!(ids.into_iter().eq(0..300));
    assert_eq!(network.query(0, "k"), "299");
}
