//! The backend as the protocol drives it, on a disk that can fill up and lose power.

mod execution;
mod failures;
mod recovery;
mod rig;
