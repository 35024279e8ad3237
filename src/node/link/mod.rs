//! Links between nodes.
//!
//! A link is one TCP connection for control messages and `flows` more for chunks, each with its own
//! TLS session and its own task, on any network shard. The dialler opens them all at once under one
//! session number, and the link is up when the last has joined. When one ends, all do.
//!
//! The consensus shard never waits for a link: it pushes to a queue that is bounded in bytes. A
//! connection does wait for the consensus shard, by not reading, so TCP slows the sender down.

mod connection;
mod dialling;
mod gate;
mod hello;
mod outages;
mod pace;
mod pump;
mod resolver;
mod shaper;
mod socket;
mod state;
mod table;
#[cfg(test)]
mod tests;
mod tls;
mod wan;

use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use glommio::net::AcceptedTcpStream;

use super::config::{Config, P2p};
use super::metrics::LinkMetrics;
use super::queue::{self, Receiver, Sender};
use crate::chain::{BlockId, ConsensusParams, Genesis, NodeId, Params, Signer};
use crate::protocol::{Lane, LinkId, Message, Peer};
use dialling::Attempt;
use gate::Gate;
use outages::Outages;
pub use outages::Unreached;
use resolver::Resolver;
use shaper::Shaper;
pub use socket::{adopt, listen};
#[cfg(test)]
pub use state::Origin;
pub use state::{CloseReason, Credit, Link};
use table::Table;
use tls::Tls;
use wan::Wan;

/// From the first packet until the whole link is up: many times three of the longest round trips.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

/// How many new connections may wait for one shard to take them up.
const WORK_CAPACITY: usize = 64;

/// What the links tell the consensus shard.
pub enum LinkEvent {
    Up(Arc<Link>),
    Down(LinkId),
    /// See [`crate::protocol::Event::Departed`].
    Departed(LinkId, Duration),
    /// The connection reads on only while it has credit, which dropping this gives back.
    Received(Message, Credit),
}

/// A link that is up, as RPC shows it.
#[derive(Clone, Debug)]
pub struct PeerLink {
    pub link: LinkId,
    pub id: NodeId,
    pub address: SocketAddr,
    pub outbound: bool,
    pub since: Instant,
}

/// A connection for a network shard to set up and run.
pub enum Work {
    Accepted(AcceptedTcpStream),
    Dial { attempt: Arc<Attempt>, address: SocketAddr, slot: u8 },
}

/// All links of one node, shared by its shards.
pub struct Network {
    config: P2p,
    params: Params,
    /// The highest limits on sizes that the chain has had in this run.
    widest: Mutex<ConsensusParams>,
    network_id: BlockId,
    tls: Tls,
    resolver: Resolver,
    wan: Option<Wan>,
    shaper: Mutex<Shaper>,
    table: Mutex<Table>,
    gate: Mutex<Gate>,
    outages: Mutex<Outages>,
    shards: Vec<Sender<Work>>,
    next_shard: AtomicUsize,
    /// Tells the dialler to look at the table again.
    dialler: Sender<()>,
    /// Never blocks. [`Credit`] bounds what waits behind it.
    report: Box<dyn Fn(LinkEvent) + Send + Sync>,
    metrics: LinkMetrics,
}

/// What one network shard runs.
pub struct NetworkShard {
    network: Arc<Network>,
    work: Receiver<Work>,
    /// The first shard also listens and dials.
    listener_and_dialler: Option<(std::net::TcpListener, Receiver<()>)>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Network {
    pub fn new(
        config: &Config,
        genesis: &Genesis,
        signer: Arc<dyn Signer>,
        listener: std::net::TcpListener,
        shard_count: usize,
        report: impl Fn(LinkEvent) + Send + Sync + 'static,
    ) -> anyhow::Result<(Arc<Self>, Vec<NetworkShard>)> {
        socket::check_congestion_control(&listener, &config.p2p.congestion_control)?;
        let (shards, work): (Vec<_>, Vec<_>) =
            (0..shard_count).map(|_| queue::bounded(WORK_CAPACITY)).unzip();
        let (dialler, dialler_woken) = queue::bounded(1);
        let network = Arc::new(Self {
            config: config.p2p.clone(),
            params: genesis.params,
            widest: Mutex::new(genesis.params.consensus),
            network_id: hello::network_id(genesis, &config.not_proposing()),
            table: Mutex::new(Table::new(signer.id(), &config.p2p, &genesis.params)),
            tls: Tls::new(signer)?,
            resolver: Resolver::system(),
            shaper: Mutex::new(Shaper::new(Instant::now())),
            wan: config.wan.clone().map(Wan::new),
            gate: Mutex::new(Gate::new(config.p2p.max_handshakes)),
            outages: Mutex::default(),
            shards,
            next_shard: AtomicUsize::new(0),
            dialler,
            report: Box::new(report),
            metrics: LinkMetrics::default(),
        });
        let mut listener_and_dialler = Some((listener, dialler_woken));
        let shard = |work| NetworkShard {
            network: Arc::clone(&network),
            work,
            listener_and_dialler: listener_and_dialler.take(),
        };
        let shards = work.into_iter().map(shard).collect();
        Ok((network, shards))
    }

    /// Makes room for frames and blocks up to `limits`. It never takes room away.
    pub fn widen(&self, limits: ConsensusParams) {
        let mut widest = lock(&self.widest);
        *widest = widest.with_limits(limits, u32::max);
    }

    pub fn set_peers(&self, peers: Vec<Peer>) {
        lock(&self.table).set_validators(peers, Instant::now());
        self.wake_dialler();
    }

    /// Queues `message`, or applies its lane's rule for a full queue.
    pub fn send(&self, link: &Link, message: Message) {
        let lane = message.lane();
        if lane == Lane::Bulk {
            link.make_room_for(lock(&self.widest).max_block_bytes as usize);
        }
        if !link.push(message) {
            match lane {
                Lane::Control => self.close(link, CloseReason::NotReading),
                Lane::Bulk => drop(self.metrics.dropped.inc()),
            }
        }
    }

    /// If a link is closed twice, the first reason counts.
    pub fn close(&self, link: &Link, reason: CloseReason) {
        self.close_in(&mut lock(&self.table), link, reason);
    }

    /// Links are reported with the table locked, so that their events keep their order.
    fn close_in(&self, table: &mut Table, link: &Link, reason: CloseReason) {
        if !link.close() {
            return;
        }
        let misbehaved = reason.earns_back_off();
        table.remove(link, misbehaved, Instant::now());
        if link.is_up() {
            self.metrics.count_close(reason.label());
            (self.report)(LinkEvent::Down(link.id));
        }
        let (peer, address, name) = (link.peer, link.address, self.name_of(&link.peer));
        // Where dials cross, the other end closes the loser soon after it comes up.
        let routine = link.since.elapsed() < HANDSHAKE_TIMEOUT
            || !link.is_up()
            || matches!(reason, CloseReason::Replaced | CloseReason::Stopping);
        if misbehaved && !link.is_guest() {
            tracing::warn!(name, %peer, %address, reason = %reason, "peer dropped and backed off");
        } else if routine || link.is_guest() {
            tracing::debug!(name, %peer, %address, reason = %reason, "link closed");
        } else {
            tracing::info!(name, %peer, %address, reason = %reason, "link lost");
        }
        self.wake_dialler();
    }

    /// Closes every link, and admits no more.
    pub fn stop(&self) {
        let mut table = lock(&self.table);
        for link in table.stop() {
            self.close_in(&mut table, &link, CloseReason::Stopping);
        }
    }

    /// The links that are up.
    pub fn links(&self) -> Vec<Arc<Link>> {
        lock(&self.table).links().filter(|link| link.is_up()).cloned().collect()
    }

    /// The nodes that it should be linked to, and is not.
    pub fn missing_links(&self) -> Vec<NodeId> {
        lock(&self.table).missing().collect()
    }

    pub fn metrics(&self) -> &LinkMetrics {
        &self.metrics
    }

    fn wake_dialler(&self) {
        // A full queue already holds a wake-up.
        let _ = self.dialler.try_send(());
    }

    async fn assign(&self, work: Work) {
        let turn = self.next_shard.fetch_add(1, Ordering::Relaxed);
        drop(self.shards[turn % self.shards.len()].send(work).await);
    }

    async fn accept(self: Arc<Self>, listener: glommio::net::TcpListener) {
        loop {
            match listener.shared_accept().await {
                Ok(stream) => self.assign(Work::Accepted(stream)).await,
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a peer; is the open-file limit reached?");
                    glommio::timer::sleep(Duration::from_secs(1)).await;
                }
            }
            futures_lite::future::yield_now().await;
        }
    }
}

impl NetworkShard {
    pub async fn run(self) -> anyhow::Result<()> {
        let network = self.network;
        let _tasks = self.listener_and_dialler.map(|(listener, dialler_woken)| {
            let accept = glommio::spawn_local(Arc::clone(&network).accept(adopt(listener)));
            (accept, glommio::spawn_local(dialling::run(Arc::clone(&network), dialler_woken)))
        });
        while let Some(work) = self.work.recv().await {
            super::shard::detach(connection::run(Arc::clone(&network), work));
            futures_lite::future::yield_now().await;
        }
        Ok(())
    }
}
