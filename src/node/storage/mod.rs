//! The chain on disk: the threads that write the logs, and the reader that any thread may use.
//!
//! It knows what execution leaves behind (results and checkpoints), but never calls the application.

mod error;
mod event_index;
#[cfg(test)]
mod formats_tests;
mod indexing;
mod reader;
mod results;
mod retention;
#[cfg(feature = "cli")]
mod rollback;
mod serving;
mod state;
mod thread;
mod tx_index;
#[cfg(feature = "cli")]
mod verify;
mod writers;

pub use error::StorageError;
pub use event_index::{Place, Term};
pub use indexing::index_blocks;
pub use reader::Reader;
pub use results::{Absentees, BlockResults, ExecutedBlock};
pub use retention::Retention;
#[cfg(feature = "cli")]
pub use rollback::Rollback;
pub use serving::serve_peers;
pub use state::State;
pub use thread::{Counters, Inbox, Output, Queue, Shared, Sink, Worker, groups, post};
pub use tx_index::{TxIndex, remove_tx_index};
#[cfg(test)]
pub use verify::verify_root;
#[cfg(feature = "cli")]
pub use verify::{Verified, verify};
pub use writers::{record_votes, store_blocks};
