//! Making a Duet chain of what CometBFT would run.

mod genesis;
mod home;

pub use genesis::{CometGenesis, Pace};
pub use home::CometHome;
