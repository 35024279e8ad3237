//! The replicated state machine: the traits that it implements, and the ones that Duet ships.

#[cfg(feature = "cli")]
mod abci;
mod block;
pub(crate) mod comet;
pub(crate) mod database;
mod kv;
#[cfg(feature = "cli")]
mod noop;
mod query;
mod results;
mod stored;

use std::io::{Read, Write};
use std::sync::Arc;

#[cfg(feature = "cli")]
pub(crate) use abci::{Abci, Address as AbciAddress};
pub use block::{
    Block, ChainStart, Misbehaviour, MisbehaviourKind, Proposal, Tx, Validator, Voter,
};
pub use kv::KvStore;
#[cfg(feature = "cli")]
pub(crate) use noop::Noop;
pub use query::{Answer, AppInfo, ProofOp, Query};
pub use results::{Attribute, Event, Outcome, TxResult, TxResults};
pub(crate) use stored::Stored;

/// A failure of the application itself, as opposed to a transaction's. It stops the node.
pub type AppError = Box<dyn std::error::Error + Send + Sync>;

/// A frozen state, which writes itself on another thread while blocks go on. The same state must give
/// the same bytes on every node. A write or a flush fails once the node is stopping. An error loses
/// only this snapshot.
pub type Snapshot = Box<dyn FnOnce(&mut dyn Write) -> Result<(), AppError> + Send>;

/// A deterministic state machine. The node calls it from one thread, and may be made to wait.
///
/// The node's block log is the write-ahead log. At each start the node asks for the
/// [`position`](Self::position) and executes every later block again, so an application may save
/// its state as rarely as it likes.
pub trait Application: Send {
    /// How far the application's state reaches.
    fn position(&mut self) -> Result<Position, AppError>;

    /// Sets up the state before the first block, and returns its hash. It is called whenever the
    /// position is [`Position::Empty`] or [`Position::Stateless`].
    fn init_chain(&mut self, start: &ChainStart<'_>) -> Result<Vec<u8>, AppError>;

    /// Applies a decided block. Nothing of it may be saved before [`commit`](Self::commit).
    fn execute(&mut self, block: &Block<'_>) -> Result<Outcome, AppError>;

    /// On an imported chain: applies the changes that the last executed block made to `params`.
    #[doc(hidden)]
    fn update_params(&mut self, params: &mut crate::chain::AppParams) {
        let _ = params;
    }

    /// The node has made every executed block durable, so the application may now save its state.
    fn commit(&mut self) -> Result<Saved, AppError>;

    /// Whether several blocks may execute before one commit. It lets them share a sync.
    fn commits_in_groups(&self) -> bool {
        false
    }

    /// In strict mode only: the transactions that this node should propose, given those waiting.
    /// Together they must not exceed `max_bytes`.
    fn prepare_proposal(
        &mut self,
        proposal: &Proposal<'_>,
        max_bytes: usize,
    ) -> Result<Vec<Vec<u8>>, AppError> {
        let _ = max_bytes;
        Ok(proposal.txs.iter().map(|tx| tx.to_vec()).collect())
    }

    /// In strict mode only: whether another validator's proposal is acceptable.
    fn process_proposal(&mut self, proposal: &Proposal<'_>) -> Result<bool, AppError> {
        let _ = proposal;
        Ok(true)
    }

    /// Freezes the state as it is, just after a commit. Execution waits for this call, so leave the
    /// work to the [`Snapshot`]. With `None`, no node can join by state sync.
    fn snapshot(&mut self) -> Result<Option<Snapshot>, AppError> {
        Ok(None)
    }

    /// For an application that makes snapshots by its own setting: every how many heights, or 0 if
    /// that is not known.
    #[doc(hidden)]
    fn snapshot_interval(&mut self) -> Option<u64> {
        None
    }

    /// Replaces the whole state, which may be empty or old, with what another node's [`Snapshot`]
    /// wrote after `height`. The node has checked the bytes. On return the state must be durable, and
    /// the [`position`](Self::position) that height and hash. After a crash it is called again.
    fn restore(
        &mut self,
        height: u64,
        app_hash: &[u8],
        snapshot: &mut dyn Read,
    ) -> Result<(), AppError> {
        let _ = (height, app_hash, snapshot);
        Err("it does not implement `Application::restore`".into())
    }

    /// The node is stopping, just after a commit. Saving now shortens the next start. A node that
    /// stops to fetch a snapshot goes on with the same application afterwards.
    fn close(&mut self) -> Result<(), AppError> {
        Ok(())
    }

    /// The side that clients reach, from other threads and while blocks execute.
    fn reader(&self) -> Arc<dyn AppReader>;
}

/// What clients may ask of an application. An error fails that one request.
///
/// Queries, checks and execution each have their own threads, so a slow query holds up only other
/// queries, as long as it does not keep a lock that the others need.
pub trait AppReader: Send + Sync {
    fn info(&self) -> Result<AppInfo, AppError>;

    fn query(&self, query: &Query) -> Result<Answer, AppError>;

    /// One result for each transaction. Only those with code 0 enter the mempool. A faulty proposer
    /// can put anything in a block, so execution must check again.
    fn check_txs(&self, txs: &[&[u8]]) -> Result<Vec<TxResult>, AppError> {
        Ok(vec![TxResult::default(); txs.len()])
    }

    /// Whether a check depends on those before it since the last commit, as with nonces. After each
    /// commit, and before any new check, the node then gives [`recheck_txs`](Self::recheck_txs) the
    /// broadcast transactions that still wait, in their order. A commit waits for the check under way.
    fn rechecks(&self) -> bool {
        false
    }

    /// Like [`check_txs`](Self::check_txs), for transactions that have passed it. Those that fail
    /// leave the mempool.
    fn recheck_txs(&self, txs: &[&[u8]]) -> Result<Vec<TxResult>, AppError> {
        self.check_txs(txs)
    }

    /// Whether [`check_txs`](Self::check_txs) never blocks and takes under a microsecond for each
    /// transaction. It then runs on the thread that reads the request.
    fn checks_inline(&self) -> bool {
        false
    }
}

/// How far an application's state reaches.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Position {
    /// It has saved no block yet.
    Empty,
    /// It holds the state after this height.
    After { height: u64, app_hash: Vec<u8> },
    /// It has no state, and needs no old blocks.
    Stateless,
}

/// Which blocks the application can do without.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Saved {
    /// The state after this height would survive a power cut. The node keeps all later blocks.
    pub height: u64,
    /// If set, the node keeps the blocks from this height on, and may drop older ones.
    pub retain_height: Option<u64>,
}
