//! The node as a route sees it, from the shard or from a worker.

use std::sync::OnceLock;

use bytes::Bytes;
use serde::Serialize;

use super::drops::Drops;
use crate::chain::BlockId;
use crate::node::Handle;
use crate::node::rpc::budget::Budget;
use crate::node::rpc::jsonrpc::Error;
use crate::node::storage::Reader;

/// A result as JSON.
pub type Outcome = Result<Bytes, Error>;

/// Replies up to this size are given even when slow clients have spent the budget for replies.
const SMALL_REPLY_BYTES: usize = 64_000;

pub struct Node {
    pub handle: Handle,
    /// From the application's first answer, so that `status` never waits for a busy application.
    app_version: OnceLock<u64>,
    /// Replies that their clients have not read yet.
    reply_bytes: Budget,
    pub(super) drops: Drops,
    /// Hashing a large genesis takes a while.
    pub(super) genesis_id: BlockId,
}

impl Node {
    pub fn new(handle: Handle) -> Self {
        let reply_bytes = Budget::new(handle.config().rpc.max_unread_bytes);
        let (drops, genesis_id) = (Drops::default(), handle.genesis().id());
        Self { handle, app_version: OnceLock::new(), reply_bytes, drops, genesis_id }
    }

    pub fn storage(&self) -> &Reader {
        self.handle.storage()
    }

    pub fn app_version(&self) -> u64 {
        self.app_version.get().copied().unwrap_or(0)
    }

    /// Asks the application, and so may block.
    pub fn learn_app_version(&self) {
        if let Ok(info) = self.handle.app().info() {
            self.app_version.get_or_init(|| info.app_version);
        }
    }

    /// Refuses a reply of this size if other clients have yet to read too much.
    pub fn check_room(&self, reply_bytes: usize) -> Result<(), Error> {
        if reply_bytes > SMALL_REPLY_BYTES && self.reply_bytes.is_spent() {
            return Err(Error::failed(
                "the node holds too many large replies that have not been read; retry shortly",
            ));
        }
        Ok(())
    }

    pub fn encode(&self, result: &impl Serialize) -> Outcome {
        let mut json = serde_json::to_vec(result).map_err(Error::failed)?;
        self.check_room(json.len())?;
        json.shrink_to_fit();
        Ok(self.reply_bytes.charge(json))
    }
}
