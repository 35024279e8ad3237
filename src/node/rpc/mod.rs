//! The HTTP server: CometBFT's JSON-RPC, the bulk API and the metrics.
//!
//! The shard may share its thread with consensus, so it only moves bytes. Whatever blocks, or takes
//! time in proportion to a block, runs on `workers`. Whatever a client can make the node hold is
//! charged to a `budget`, and a client that dawdles runs out of `Patience`.

mod admission;
mod budget;
pub mod bulk;
mod http;
pub mod jsonrpc;
pub mod membership;
mod routes;
mod wait;
mod websocket;
mod workers;

use std::io;
use std::rc::Rc;
use std::sync::{Arc, OnceLock};

use futures_lite::future;
use glommio::net::TcpListener;

pub use self::budget::Budget;
use self::bulk::feed::Recent;
use self::routes::broadcast::Waiters;
use self::wait::Signal;
pub use self::websocket::FrameReader;
use self::websocket::Subscribers;
use self::workers::Workers;
use super::storage::{ExecutedBlock, Reader};
use super::{Handle, queue};

/// Bytes of JSON requests that are arriving or being served.
const REQUEST_BYTES: usize = 64_000_000;

const MAX_SUBMISSIONS: usize = 128;
const MAX_FEED_POLLS: usize = 256;
const MAX_WEBSOCKETS: usize = 100;

/// The part of the server that its workers share.
struct Node {
    handle: Handle,
    /// From the application's first answer, so that `status` never waits for a busy application.
    app_version: OnceLock<u64>,
    /// Replies that their clients have not read yet.
    reply_bytes: Budget,
}

impl Node {
    fn storage(&self) -> &Reader {
        self.handle.storage()
    }

    fn app_version(&self) -> u64 {
        self.app_version.get().copied().unwrap_or(0)
    }
}

struct Server {
    node: Arc<Node>,
    /// For reads whose size is that of a block.
    heavy: Workers,
    light: Workers,
    /// For calls to the application, so that a slow one holds up nothing else.
    app: Workers,
    /// For encoding events, which must keep pace with the chain whatever clients read.
    events: Workers,
    request_bytes: Budget,
    submissions: Budget,
    feed_polls: Budget,
    websockets: Budget,
    /// Raised after each executed block.
    executed: Signal,
    recent: Recent,
    waiters: Waiters,
    subscribers: Subscribers,
}

impl Server {
    fn new(handle: Handle) -> io::Result<Self> {
        Ok(Self {
            heavy: Workers::start("duet-rpc-heavy", 1, workers::YIELDING)?,
            light: Workers::start("duet-rpc-light", 1, workers::NORMAL)?,
            app: Workers::start("duet-rpc-app", 2, workers::NORMAL)?,
            events: Workers::start("duet-rpc-events", 1, workers::YIELDING)?,
            request_bytes: Budget::new(REQUEST_BYTES.max(2 * handle.config().rpc.max_body_bytes)),
            submissions: Budget::new(MAX_SUBMISSIONS),
            feed_polls: Budget::new(MAX_FEED_POLLS),
            websockets: Budget::new(MAX_WEBSOCKETS),
            executed: Signal::default(),
            recent: Recent::after(handle.storage().status().executed),
            waiters: Waiters::default(),
            subscribers: Subscribers::default(),
            node: Arc::new(Node {
                app_version: OnceLock::new(),
                reply_bytes: Budget::new(handle.config().rpc.max_unread_bytes),
                handle,
            }),
        })
    }

    async fn learn_app_version(&self) {
        let node = Arc::clone(&self.node);
        if let Ok(Ok(info)) = self.app.run(move || node.handle.app().info()).await {
            self.node.app_version.get_or_init(|| info.app_version);
        }
    }

    async fn follow(&self, blocks: queue::Receiver<Arc<ExecutedBlock>>) -> io::Error {
        while let Some(block) = blocks.recv().await {
            self.recent.push(&block, &self.node.storage().membership());
            self.waiters.resolve(&block);
            self.subscribers.announce(block);
            self.executed.raise();
            glommio::yield_if_needed().await;
        }
        // The node is stopping, and will end this shard.
        future::pending().await
    }
}

/// Serves for as long as the node runs. It returns only if it cannot start its threads.
pub async fn serve(
    listener: TcpListener,
    handle: Handle,
    blocks: queue::Receiver<Arc<ExecutedBlock>>,
) -> io::Error {
    let server = match Server::new(handle) {
        Ok(server) => Rc::new(server),
        Err(error) => return error,
    };
    let (publisher, acceptor) = (Rc::clone(&server), Rc::clone(&server));
    super::shard::detach(async move { publisher.subscribers.publish(&publisher).await });
    super::shard::detach(async move {
        acceptor.learn_app_version().await;
        http::accept(&acceptor, &listener).await;
    });
    server.follow(blocks).await
}
