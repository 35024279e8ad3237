//! What all requests share on the RPC shard: worker threads, budgets, and news of executed blocks.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use sha2::{Digest, Sha256};

use super::Node;
use super::pace::PaceMeter;
use super::recent::Recent;
use super::waiters::Waiters;
use crate::chain::Batch;
use crate::node::Handle;
use crate::node::checker::Checker;
use crate::node::rpc::budget::Budget;
use crate::node::rpc::wait::Signal;
use crate::node::storage::ExecutedBlock;
use crate::node::workers::{self, Workers};
use crate::protocol::DropReason;

/// Bytes of JSON requests that are arriving or being served.
const REQUEST_BYTES: usize = 64_000_000;

pub const MAX_SUBMISSIONS: usize = 128;

pub struct Service {
    pub node: Arc<Node>,
    /// For reads whose size is that of a block.
    pub(super) heavy: Workers,
    pub light: Workers,
    /// For queries to the application, so that a slow one holds up only other queries.
    pub(super) queries: Workers,
    pub(super) checker: Checker,
    /// For encoding events, which must keep pace with the chain whatever clients read.
    pub events: Workers,
    pub request_bytes: Budget,
    pub(super) submissions: Budget,
    /// Raised after each executed block.
    pub(super) executed: Signal,
    pub(super) recent: Recent,
    pub(super) pace: PaceMeter,
    pub(super) waiters: Waiters,
}

impl Service {
    pub fn new(handle: Handle) -> io::Result<Self> {
        Ok(Self {
            heavy: Workers::start("duet-rpc-heavy", 1, workers::YIELDING)?,
            light: Workers::start("duet-rpc-light", 1, workers::NORMAL)?,
            queries: Workers::start("duet-rpc-app", 2, workers::NORMAL)?,
            checker: Checker::start("duet-rpc-check", 2, handle.clone())?,
            events: Workers::start("duet-rpc-events", 1, workers::YIELDING)?,
            request_bytes: Budget::new(REQUEST_BYTES.max(2 * handle.config().rpc.max_body_bytes)),
            submissions: Budget::new(MAX_SUBMISSIONS),
            executed: Signal::default(),
            recent: Recent::after(handle.storage().status().executed),
            pace: PaceMeter::new(Instant::now()),
            waiters: Waiters::default(),
            node: Arc::new(Node::new(handle)),
        })
    }

    pub async fn learn_app_version(&self) {
        let node = Arc::clone(&self.node);
        self.queries.run(move || node.learn_app_version()).await.ok();
    }

    /// Answers the requests that were waiting for `block`.
    pub fn announce(&self, block: &ExecutedBlock) {
        self.recent.push(block, &self.node.storage().membership());
        self.pace.count(block);
        self.waiters.resolve(block);
        self.executed.raise();
    }

    /// Tells the clients of a transaction that the mempool has given up.
    pub fn announce_drop(&self, tx: &Batch, reason: &DropReason) {
        let why = format!("this node accepted it, and then dropped it: {reason}");
        self.waiters.fail(tx.tx_ids()[0], &why);
        self.node.drops.record(Sha256::digest(tx.data()).into(), why);
    }

    /// After each block, checks the waiting transactions again if the application wants that.
    pub async fn keep_rechecking(&self) {
        let Some(pending) = self.node.handle.pending() else { return };
        let mut checked = self.recent.executed();
        loop {
            let newer = || Some(self.recent.executed()).filter(|height| *height > checked);
            checked = self.executed.when(newer).await;
            let pending = Arc::clone(pending);
            if let Err(error) = self.checker.run(move |_| pending.recheck()).await.flatten() {
                tracing::debug!(%error, "cannot check the waiting transactions again");
            }
        }
    }
}
