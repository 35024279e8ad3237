//! The formats of the bulk API, which the server and its clients share.
//!
//! Within a version, keys are only ever added.

pub mod cutter;

use serde::{Deserialize, Serialize};

use crate::chain::{BatchId, BlockId, Height, NodeId};

/// `POST`, with a body made by [`append_tx`] and an optional `?wait_ms=`. Answers [`Receipt`].
pub const SUBMIT_PATH: &str = "/v1/txs";

/// `GET`, with optional `?from=` and `?wait_ms=`. Answers [`Feed`].
pub const FEED_PATH: &str = "/v1/blocks";

/// The longest body of one submission.
pub const MAX_SUBMISSION_BYTES: usize = 64_000_000;

/// The longest that a request may ask to wait.
pub const MAX_WAIT_MS: u64 = 60_000;

/// Adds a transaction to a submission: its length in four little-endian bytes, then its bytes.
#[cfg(feature = "cli")]
pub fn append_tx(body: &mut Vec<u8>, tx: &[u8]) {
    body.extend_from_slice(&u32::try_from(tx.len()).unwrap_or(u32::MAX).to_le_bytes());
    body.extend_from_slice(tx);
}

/// What became of a submission. The node works through it in order, and stops at the first error.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    /// The last executed height before anything was accepted: the batches commit after it.
    pub height: Height,
    /// Each of the first `handled_txs` transactions is in one of `batches`, or was rejected by the
    /// application. The node kept none of the others.
    pub handled_txs: u64,
    /// Where the first transaction that was not handled starts in the body.
    pub handled_bytes: u64,
    /// In the order of the body.
    pub batches: Vec<AcceptedBatch>,
    pub rejected_txs: u64,
    /// The first few of the `rejected_txs`.
    pub rejections: Vec<Rejection>,
    /// All of them: bit `i % 8` of byte `i / 8` stands for transaction `i`. It ends at the last.
    #[serde(with = "hex")]
    pub rejected_map: Vec<u8>,
    pub error: Option<Stop>,
}

#[cfg(feature = "cli")]
impl Receipt {
    pub fn is_rejected(&self, index: usize) -> bool {
        self.rejected_map.get(index / 8).is_some_and(|byte| byte >> (index % 8) & 1 == 1)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AcceptedBatch {
    pub id: BatchId,
    /// The place of its first transaction in the submission, from 0.
    pub first: u64,
    pub txs: u32,
}

/// A transaction that failed the application's check.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rejection {
    /// Its place in the submission, from 0.
    pub index: u64,
    pub code: u32,
    pub log: String,
}

/// Why the node stopped before the end of a submission.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stop {
    pub kind: StopKind,
    pub message: String,
}

impl Stop {
    pub(super) fn new(kind: StopKind, message: impl ToString) -> Self {
        Self { kind, message: message.to_string() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum StopKind {
    /// The mempool had no room within `wait_ms`. Send the rest again. HTTP 429.
    Full,
    /// A transaction or the body is over its limit. HTTP 413.
    TooLarge,
    /// The body or a parameter does not parse. HTTP 400.
    Malformed,
    /// The node or its application cannot take transactions now. HTTP 503.
    Unavailable,
}

/// Recently executed blocks, and the state of the node that executed them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Feed {
    /// Consecutive. They start later than asked if the node no longer remembers that far back.
    pub blocks: Vec<FeedBlock>,
    /// The `from` of the next request.
    pub next: Height,
    /// The last executed height.
    pub executed: Height,
    pub catching_up: bool,
    pub mempool_bytes: u64,
    pub counters: FeedCounters,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FeedBlock {
    pub height: Height,
    pub id: BlockId,
    pub author: NodeId,
    /// The header's time: when the author proposed it, since the Unix epoch.
    pub time_ms: u64,
    /// When this node committed it, since the Unix epoch.
    pub committed_us: u64,
    /// When this node had executed it, since the Unix epoch.
    pub executed_us: u64,
    /// The transactions that ran: all but the duplicates.
    pub executed_txs: u64,
    pub executed_bytes: u64,
    pub body_bytes: u64,
    /// Its height, less the last one that this node had committed at `time_ms`.
    pub pipeline_depth: u64,
    pub batches: Vec<FeedBatch>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FeedBatch {
    pub id: BatchId,
    /// Transactions that ran, whatever their result.
    pub executed: u32,
    /// Transactions that were skipped, as the same bytes had run before.
    pub duplicate: u32,
    /// Those of the `executed` that the application answered with an error.
    pub failed: u32,
}

/// Totals since the node started; see [`crate::protocol::Counters`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FeedCounters {
    pub tree_bytes: u64,
    pub repair_bytes: u64,
    pub chunk_bytes: u64,
    pub committed_bytes: u64,
    pub signature_checks: u64,
}
