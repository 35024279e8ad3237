//! The threads that do a node's blocking work, put together from `storage` and `execution`.
//!
//! | thread | actions |
//! |---|---|
//! | `duet-body` | `Build`, `Assemble` |
//! | `duet-log` | `Store` |
//! | `duet-votes` | `Record` |
//! | `duet-exec` | `Commit`; in strict mode `Build` and `Assemble` too, to keep ABCI's order |
//! | `duet-plan` | none; it reports each executed height, with the plan of any new view |
//! | `duet-serve` | `Serve` |
//! | `duet-pieces` | `ServeSnapshot` |
//! | `duet-snapshot` | none; it writes the states that execution has frozen |
//! | `duet-index` | none; it follows the executed blocks, if transactions are indexed |
//!
//! Their queues need no bound of their own, because the protocol limits what it has unanswered: by
//! its window, its horizon, and a few reads for each peer. A thread that fails reports why and
//! answers nothing further.

mod config;
mod handle;
mod open;
#[cfg(test)]
mod tests;
mod threads;

pub use config::BackendConfig;
pub use handle::BackendHandle;
pub use open::open;
pub use threads::Backend;
