//! What is done to a block's transactions: encoding and validating bodies, and running the
//! application and the membership state on decided blocks. It reads and writes through `storage`.

mod application;
mod block;
mod bodies;
mod catch_up;
mod duplicates;
mod executor;
mod participants;
mod planner;
mod recovery;
mod strict;

pub use application::{App, fitted};
pub use bodies::build_and_assemble;
pub use catch_up::CatchUp;
pub use executor::{Decided, Executor, Task, end_segment};
pub use planner::{DerivePlan, Unplanned, derive_with, report_executed};
pub use recovery::{ahead_of_log, handshake, recover_duplicate_window};
