//! The HTTP server: CometBFT's JSON-RPC, the bulk API and the metrics.
//!
//! Each layer uses only those below it:
//!
//! | layer | modules |
//! |---|---|
//! | transports | `http`, which hands upgraded connections to `websocket` |
//! | what each request does | `routes` |
//! | formats | `jsonrpc`, then `bulk`, `diagnosis` and `membership`, which clients share |
//! | tools | `budget`, `pieces`, `wait` |
//!
//! The shard may share its thread with consensus, so it only moves bytes. Whatever blocks, or takes
//! time in proportion to a block, runs on a worker. Whatever a client can make the node hold is
//! charged to a `budget`, and a client that transfers too slowly is disconnected.

pub mod agreements;
mod budget;
pub mod bulk;
pub mod diagnosis;
mod http;
pub mod jsonrpc;
pub mod membership;
mod pieces;
mod routes;
mod wait;
mod websocket;

use std::io;
use std::rc::Rc;
use std::sync::Arc;

use futures_lite::future;
use glommio::net::TcpListener;

#[cfg(feature = "cli")]
pub use self::budget::Budget;
use self::http::Server;
use self::routes::Service;
#[cfg(feature = "cli")]
pub use self::websocket::FrameReader;
use super::storage::ExecutedBlock;
use super::{Handle, queue, shard};
use crate::chain::Batch;
use crate::protocol::DropReason;

/// Serves for as long as the node runs. It returns only if it cannot start its threads.
pub async fn serve(
    listener: TcpListener,
    handle: Handle,
    blocks: queue::Receiver<Arc<ExecutedBlock>>,
    drops: queue::Receiver<(Arc<Batch>, DropReason)>,
) -> io::Error {
    let server = match Service::new(handle) {
        Ok(service) => Rc::new(Server::new(service)),
        Err(error) => return error,
    };
    let (publisher, acceptor) = (Rc::clone(&server), Rc::clone(&server));
    shard::detach(async move { publisher.subscribers.publish(&publisher.service).await });
    shard::detach(async move {
        acceptor.service.learn_app_version().await;
        http::accept(&acceptor, &listener).await;
    });
    let (checker, announcer) = (Rc::clone(&server), Rc::clone(&server));
    shard::detach(async move { checker.service.keep_rechecking().await });
    shard::detach(async move {
        while let Some((tx, reason)) = drops.recv().await {
            announcer.service.announce_drop(&tx, &reason);
            glommio::yield_if_needed().await;
        }
    });
    while let Some(block) = blocks.recv().await {
        server.service.announce(&block);
        server.subscribers.announce(block);
        glommio::yield_if_needed().await;
    }
    // The node is stopping, and will end this shard.
    future::pending().await
}
