//! Clients that send exactly the bytes that a test gives them.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use futures_lite::future::block_on;
use futures_util::io::AllowStdIo;
use serde_json::{Value, json};
use socket2::{Domain, Socket, Type};
use soketto::connection::{Receiver, Sender};
use soketto::handshake::{Client, ServerResponse};

use crate::common::Network;

pub fn base64(bytes: impl AsRef<[u8]>) -> String {
    BASE64_STANDARD.encode(bytes)
}

/// Loopback's large segments get megabytes of kernel buffers, which would hide a client that does
/// not read. So these connections have the segments of a real network.
fn connect(network: &Network) -> TcpStream {
    let address: SocketAddr = network.rpc_url(0).trim_start_matches("http://").parse().unwrap();
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.set_tcp_nodelay(true).unwrap();
    socket.set_tcp_mss(1400).unwrap();
    socket.set_recv_buffer_size(32_000).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(90))).unwrap();
    socket.connect(&address.into()).unwrap();
    socket.into()
}

/// One keep-alive connection to node 0.
pub struct Http(BufReader<TcpStream>);

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub head: String,
    pub body: String,
}

impl Reply {
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }
}

impl Http {
    pub fn new(network: &Network) -> Self {
        Self(BufReader::new(connect(network)))
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
    }

    pub fn head(&mut self) -> String {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            assert_ne!(self.0.read_line(&mut head).unwrap(), 0, "the node closed the connection");
        }
        head
    }

    pub fn reply(&mut self) -> Reply {
        let head = self.head();
        let length = head.lines().find_map(|line| line.strip_prefix("content-length: "));
        let mut body = vec![0; length.map_or(0, |length| length.parse().unwrap())];
        self.0.read_exact(&mut body).unwrap();
        Reply { status: head[9..12].parse().unwrap(), head, body: String::from_utf8(body).unwrap() }
    }

    pub fn start_get(&mut self, target: &str) {
        self.send(format!("GET {target} HTTP/1.1\r\nhost: node\r\n\r\n"));
    }

    pub fn get(&mut self, target: &str) -> Reply {
        self.start_get(target);
        self.reply()
    }

    pub fn post(&mut self, target: &str, body: impl AsRef<[u8]>) -> Reply {
        let length = body.as_ref().len();
        let head =
            format!("POST {target} HTTP/1.1\r\nhost: node\r\ncontent-length: {length}\r\n\r\n");
        self.send([head.as_bytes(), body.as_ref()].concat());
        self.reply()
    }

    pub fn call(&mut self, method: &str, params: Value) -> Value {
        self.post(
            "/",
            json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params}).to_string(),
        )
        .json()
    }

    /// Follows the feed after the receipt's height, and returns the blocks with its batches.
    pub fn blocks_of(&mut self, receipt: &Value) -> Vec<Value> {
        let ids = |of: &Value| {
            of["batches"]
                .as_array()
                .unwrap()
                .iter()
                .map(|batch| batch["id"].clone())
                .collect::<Vec<_>>()
        };
        let (mut missing, mut from, mut found) =
            (ids(receipt), receipt["height"].as_u64().unwrap() + 1, Vec::new());
        crate::common::wait_until("the batches to commit", || {
            let feed = self.get(&format!("/v1/blocks?from={from}&wait_ms=5000")).json();
            from = feed["next"].as_u64().unwrap();
            for block in feed["blocks"].as_array().unwrap() {
                let (inside, before) = (ids(block), missing.len());
                missing.retain(|id| !inside.contains(id));
                found.extend((missing.len() < before).then(|| block.clone()));
            }
            missing.is_empty()
        });
        found
    }
}

/// The body of a bulk submission.
pub fn framed<T: AsRef<[u8]>>(txs: impl IntoIterator<Item = T>) -> Vec<u8> {
    let mut body = Vec::new();
    for tx in txs {
        body.extend((tx.as_ref().len() as u32).to_le_bytes());
        body.extend(tx.as_ref());
    }
    body
}

/// A distinct transaction for each number, over a few keys.
pub fn numbered(numbers: std::ops::Range<usize>, bytes: usize) -> Vec<u8> {
    framed(numbers.map(|number| {
        let mut tx = format!("key{}={number}", number % 10).into_bytes();
        tx.resize(bytes, b'.');
        tx
    }))
}

pub struct WebSocket {
    sender: Sender<AllowStdIo<TcpStream>>,
    receiver: Receiver<AllowStdIo<TcpStream>>,
}

impl WebSocket {
    pub const UPGRADE: &str = "GET /websocket HTTP/1.1\r\nhost: node\r\nupgrade: websocket\r\n\
        connection: upgrade\r\nsec-websocket-version: 13\r\n\
        sec-websocket-key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n";

    pub fn new(network: &Network) -> Self {
        let mut client = Client::new(AllowStdIo::new(connect(network)), "node", "/websocket");
        assert!(matches!(block_on(client.handshake()), Ok(ServerResponse::Accepted { .. })));
        let (sender, receiver) = client.into_builder().finish();
        Self { sender, receiver }
    }

    pub fn send(&mut self, id: &str, method: &str, params: Value) {
        let request = json!({"jsonrpc": "2.0", "id": id, "method": method, "params": params});
        self.send_json(&request);
    }

    pub fn send_json(&mut self, message: &Value) {
        block_on(self.sender.send_text(message.to_string())).unwrap();
    }

    /// `None` once the node has closed the connection.
    pub fn next(&mut self) -> Option<Value> {
        let mut message = Vec::new();
        block_on(self.receiver.receive_data(&mut message)).ok()?;
        Some(serde_json::from_slice(&message).unwrap())
    }

    /// Skips the messages for other ids.
    pub fn next_for(&mut self, id: &str) -> Value {
        std::iter::from_fn(|| self.next())
            .find(|message| message["id"] == id)
            .expect("the node closed the connection")
    }

    pub fn call(&mut self, id: &str, method: &str, params: Value) -> Value {
        self.send(id, method, params);
        self.next_for(id)
    }

    #[track_caller]
    pub fn subscribe(&mut self, id: &str, query: &str) {
        assert_eq!(self.call(id, "subscribe", json!({"query": query}))["result"], json!({}));
    }
}

#[track_caller]
pub fn assert_error(reply: &Value, code: i64, words: &str) {
    assert_eq!(reply["error"]["code"], code, "{reply}");
    assert!(reply["error"]["data"].as_str().unwrap().contains(words), "{reply}");
}
