//! Connections: accepting them, and closing those that are idle or over the limit.

mod router;
mod server;
mod socket;
mod upload;

use std::cell::Cell;
use std::convert::Infallible;
use std::rc::Rc;
use std::time::{Duration, Instant};

use futures_lite::{AsyncWriteExt, future, io};
use glommio::net::TcpListener;
use glommio::timer::Timer;
use hyper::server::conn::http1;
use hyper::service::service_fn;

pub use self::server::Server;
use self::socket::{Activity, Socket};
use super::budget::Budget;
use super::{wait, websocket};
use crate::node::shard;
use crate::node::tcp;

/// How long a connection may take to present the head of its next request.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

/// How long a closing connection is read from. Unread bytes would reset it, and lose the reply.
const LINGER: Duration = Duration::from_secs(2);

/// Bounds a request's head, and how much of a body is read at once.
const BUFFER_BYTES: usize = 128 * 1024;

/// How many connections over the limit are told so at once. Any further ones are just closed.
const MAX_REFUSALS: usize = 32;

const ACCEPT_RETRY: Duration = Duration::from_millis(100);

pub async fn accept(server: &Rc<Server>, listener: &TcpListener) {
    let max_connections = server.service.node.handle.config().rpc.max_connections;
    let (places, refusals) = (Budget::new(max_connections), Budget::new(MAX_REFUSALS));
    loop {
        let stream = match listener.accept().await {
            Ok(stream) => stream,
            Err(error) => {
                tracing::debug!(%error, "cannot accept an RPC connection");
                Timer::new(ACCEPT_RETRY).await;
                continue;
            }
        };
        // These fail only on a connection that is already dead, which the first read will show.
        stream.set_nodelay(true).ok();
        tcp::restrain_near_client(&stream).ok();
        let socket = Socket::new(stream);
        if let Some(place) = places.take_one() {
            let server = Rc::clone(server);
            let serve = async move {
                serve_connection(&server, socket).await;
                drop(place);
            };
            shard::detach(serve);
        } else if let Some(place) = refusals.take_one() {
            let serve = async move {
                refuse(socket, max_connections).await;
                drop(place);
            };
            shard::detach(serve);
        }
        glommio::yield_if_needed().await;
    }
}

async fn serve_connection(server: &Rc<Server>, socket: Socket) {
    let activity = Rc::clone(&socket.activity);
    let upgrade = Cell::new(None);
    let service = service_fn(|request| {
        activity.serving.set(true);
        activity.at_request_line.set(false);
        let (activity, upgrade) = (&activity, &upgrade);
        Box::pin(async move {
            let (response, place) = router::respond(server, request).await;
            activity.serving.set(false);
            activity.last.set(Instant::now());
            activity.at_request_line.set(place.is_none());
            upgrade.set(place);
            Ok::<_, Infallible>(response)
        })
    });
    let mut connection =
        http1::Builder::new().max_buf_size(BUFFER_BYTES).serve_connection(socket, service);
    let ended_well =
        future::or(async { (&mut connection).await.is_ok() }, idle_timeout(&activity)).await;
    let http1::Parts { io: mut socket, read_buf, .. } = connection.into_parts();
    if let Some(_place) = upgrade.take().filter(|_| ended_well) {
        socket.put_back(&read_buf);
        drop(read_buf);
        websocket::serve(&server.service, &server.subscribers, &mut socket).await;
    }
    linger(socket).await;
}

/// Returns `false` once the connection has been idle for too long.
async fn idle_timeout(activity: &Activity) -> bool {
    loop {
        let idle =
            if activity.serving.get() { Duration::ZERO } else { activity.last.get().elapsed() };
        let Some(left) = IDLE_TIMEOUT.checked_sub(idle) else { return false };
        Timer::new(left).await;
    }
}

async fn refuse(mut socket: Socket, max_connections: usize) {
    let text = format!(
        "the node has its limit of {max_connections} connections (rpc.max_connections); retry shortly\n"
    );
    let reply = format!(
        "HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\nretry-after: 1\r\n\
         content-type: text/plain\r\ncontent-length: {}\r\n\r\n{text}",
        text.len()
    );
    if socket.write_all(reply.as_bytes()).await.is_ok() {
        linger(socket).await;
    }
}

async fn linger(mut socket: Socket) {
    socket.activity.at_request_line.set(false);
    if socket.close().await.is_ok() {
        wait::until(Instant::now() + LINGER, io::copy(socket, io::sink())).await;
    }
}
