//! The link layer of one node, on real sockets and shards, with the test as its consensus shard.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use crossbeam::channel::{Receiver, unbounded};
use futures_lite::FutureExt;

use crate::chain::{
    BlockId, ChainId, FIRST_GENESIS_VERSION, Genesis, Hash, Keys, NodeId, Params, Signer,
};
use crate::node::link::{Credit, Link, LinkEvent, Network, listen};
use crate::node::queue::{Reply, oneshot};
use crate::node::{Config, shard};
use crate::protocol::{Chunk, Control, Message, Peer};

const PATIENCE: Duration = Duration::from_secs(60);

pub struct Host {
    pub id: NodeId,
    pub address: SocketAddr,
    pub network: Arc<Network>,
    pub events: Receiver<LinkEvent>,
    _running: Vec<Reply<()>>,
}

pub fn keys(seed: u8) -> Arc<Keys> {
    Arc::new(Keys::from_seeds([seed; 32], [seed; 32]).unwrap())
}

pub fn genesis(name: &str) -> Genesis {
    let mut params = Params::default();
    (params.broadcast.flows, params.consensus.max_block_bytes) = (2, 4_000_000);
    Genesis {
        version: FIRST_GENESIS_VERSION,
        chain_id: ChainId(name.into()),
        time_ms: 0,
        params,
        validators: Vec::new(),
        links: Vec::new(),
        app_state: String::new(),
        imported: None,
    }
}

pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

pub fn echo(nonce: u64) -> Message {
    Control::Echo { nonce }.into()
}

pub fn chunk(index: u8) -> Message {
    let data = Bytes::from(vec![index; 64 * 1024]);
    Message::Chunk(Chunk { block: BlockId([1; 32]), index, hash: Hash::of(&data), data })
}

impl Host {
    pub fn new(seed: u8) -> Self {
        Self::with(keys(seed), &genesis("test"), &Config::default())
    }

    pub fn with(signer: Arc<dyn Signer>, genesis: &Genesis, config: &Config) -> Self {
        let listener = listen("127.0.0.1:0".parse().unwrap(), "").unwrap();
        let (id, address) = (signer.id(), listener.local_addr().unwrap());
        let (sender, events) = unbounded();
        let report = move |event| drop(sender.send(event));
        let (network, shards) = Network::new(config, genesis, signer, listener, 2, report).unwrap();
        let start = |network_shard: super::super::NetworkShard| {
            let (running, stopped) = oneshot();
            let main = || async { network_shard.run().await.ok() }.or(stopped);
            shard::spawn("test", None, || async { main().await.unwrap_or_default() }).unwrap();
            running
        };
        Self { id, address, network, events, _running: shards.into_iter().map(start).collect() }
    }

    pub fn as_peer(&self, neighbour: bool) -> Peer {
        Peer { id: self.id, address: self.address.to_string(), neighbour, former_ids: Vec::new() }
    }

    /// Links two validators, with only this one dialling. Returns this end.
    pub fn connect(&self, other: &Self) -> Arc<Link> {
        other.network.set_peers(vec![self.as_peer(false)]);
        self.network.set_peers(vec![other.as_peer(true)]);
        self.link_to(other)
    }

    pub fn link_to(&self, other: &Self) -> Arc<Link> {
        let mut found = None;
        wait_until("the link is up", || {
            found = self.network.links().into_iter().find(|link| link.peer == other.id);
            found.is_some()
        });
        found.unwrap()
    }

    pub fn receive(&self) -> (Message, Credit) {
        loop {
            if let LinkEvent::Received(message, credit) =
                self.events.recv_timeout(PATIENCE).unwrap()
            {
                return (message, credit);
            }
        }
    }

    pub fn refusals(&self, reason: &'static str) -> u64 {
        self.network.metrics().refusals.get_or_create(&[("reason", reason)]).get()
    }

    pub fn closes(&self, reason: &'static str) -> u64 {
        self.network.metrics().closes.get_or_create(&[("reason", reason)]).get()
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        self.network.stop();
    }
}
