//! One connection's life: TCP, TLS, the hello, joining its link, and then messages.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, anyhow, bail};
use futures_lite::FutureExt;
use glommio::net::TcpStream;

use super::dialling::Attempt;
use super::hello::{self, Hello, Refusal};
use super::pace::sleep_until;
use super::socket::Socket;
use super::state::Origin;
use super::tls::Stream;
use super::{CloseReason, HANDSHAKE_TIMEOUT, Link, LinkEvent, Network, Work, lock, pump, wan};
use crate::node::queue::oneshot;

/// A connection that has joined a link. The link closes with it.
struct Connection<'a> {
    network: &'a Network,
    link: Arc<Link>,
    slot: u8,
}

impl Drop for Connection<'_> {
    fn drop(&mut self) {
        self.network.close(&self.link, CloseReason::Incomplete);
    }
}

pub async fn run(network: Arc<Network>, work: Work) {
    let deadline = Instant::now() + HANDSHAKE_TIMEOUT;
    let too_slow = async {
        sleep_until(deadline).await;
        Err(anyhow!("no handshake within {HANDSHAKE_TIMEOUT:?}"))
    };
    let opened = match &work {
        Work::Accepted(stream) => {
            let opening = answer(&network, stream.bind_to_executor());
            opening.or(too_slow).await.inspect_err(|error| {
                network.metrics.count_refusal(error.downcast_ref().copied().map(Refusal::label));
                tracing::debug!(reason = format!("{error:#}"), "connection refused");
            })
        }
        Work::Dial { attempt, address, slot } => {
            let opening = dial(&network, attempt, *address, *slot);
            opening.or(too_slow).await.inspect_err(|error| attempt.fail(error))
        }
    };
    if let Ok((stream, connection)) = opened {
        connection.serve(stream, deadline).await;
    }
}

async fn dial<'a>(
    network: &'a Network,
    attempt: &Attempt,
    address: SocketAddr,
    slot: u8,
) -> Result<(Stream, Connection<'a>)> {
    let (peer, session) = (attempt.peer, attempt.session);
    let stream = TcpStream::connect(address).await.map_err(std::io::Error::from)?;
    let (mut stream, id) = network.tls.connect(network.tune(stream)?).await?;
    if id != peer {
        lock(&network.table).on_other_node_found(peer, id, Instant::now());
        bail!("the node at that address is {id}; check the address");
    }
    hello::send_and_confirm(&mut stream, Hello { network_id: network.network_id, session, slot })
        .await?;
    let connection = network.join(Origin { peer, address, outbound: true, session }, slot)?;
    if attempt.has_failed() {
        bail!("another of the link's connections failed");
    }
    Ok((stream, connection))
}

async fn answer(network: &Network, stream: TcpStream) -> Result<(Stream, Connection<'_>)> {
    let address = stream.peer_addr().map_err(std::io::Error::from)?;
    let (ip, (alive, evicted)) = (address.ip().to_canonical(), oneshot());
    let known = lock(&network.table).knows_address(ip);
    let Some(ticket) = lock(&network.gate).enter(ip, known, alive, Instant::now()) else {
        bail!("handshakes are coming too fast");
    };
    let _ticket = Ticket(network, ticket);
    let handshake = async {
        let (mut stream, peer) = network.tls.accept(network.tune(stream)?).await?;
        let joined =
            hello::receive(&mut stream).await?.and_then(|Hello { network_id, session, slot }| {
                if network_id != network.network_id || slot > network.params.broadcast.flows {
                    return Err(Refusal::Chain);
                }
                network.join(Origin { peer, address, outbound: false, session }, slot)
            });
        hello::answer(&mut stream, joined.as_ref().err().copied()).await?;
        Ok((stream, joined?))
    };
    let eviction = async {
        evicted.await;
        Err(anyhow!("its place was needed for a newer handshake"))
    };
    handshake.or(eviction).await
}

struct Ticket<'a>(&'a Network, u64);

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        lock(&self.0.gate).leave(self.1);
    }
}

impl Network {
    fn tune(&self, stream: TcpStream) -> std::io::Result<Socket> {
        let socket = Socket::new(stream, &self.config.congestion_control)?;
        if self.wan.is_some() {
            socket.limit_receive_buffer(wan::RECEIVE_BUFFER_BYTES)?;
        }
        Ok(socket)
    }

    fn join(&self, origin: Origin, slot: u8) -> Result<Connection<'_>, Refusal> {
        let mut table = lock(&self.table);
        let joined = table.join(origin, slot, Instant::now())?;
        if let Some(older) = joined.replaced {
            self.close_in(&mut table, &older, CloseReason::Replaced);
        }
        if joined.complete {
            // Reported first, so that the replica hears of the link before any message on it.
            (self.report)(LinkEvent::Up(Arc::clone(&joined.link)));
            joined.link.bring_up();
            let Origin { peer, address, .. } = origin;
            if table.end_outage(&peer) {
                self.end_outage(&peer);
                tracing::info!(name = self.name_of(&peer), %peer, %address, "peer reached");
            } else {
                tracing::debug!(%peer, %address, "link up");
            }
        }
        Ok(Connection { network: self, link: joined.link, slot })
    }
}

impl Connection<'_> {
    async fn serve(&self, stream: Stream, deadline: Instant) {
        let Self { network, link, slot } = self;
        let life = async {
            let too_slow = async {
                sleep_until(deadline).await;
                false
            };
            if link.wait_for(*slot, || link.is_up().then_some(true)).or(too_slow).await {
                link.set_blocked(*slot, false);
                network.close(link, pump::run(network, link, *slot, stream).await);
            }
        };
        link.wait_for(*slot, || link.is_closed().then_some(())).or(life).await;
    }
}
