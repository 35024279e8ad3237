//! Local networks, load generation and reports.

pub mod bundle;
mod client;
pub mod comet;
pub mod devnet;
pub mod entry;
mod interrupt;
mod latency;
pub mod load;
mod markup;
pub mod plan;
mod progress;
mod rate;
pub mod report;
mod result;
pub mod simulation;
mod submit;
pub mod testnet;

pub use client::{Client, printable};
pub use interrupt::Interrupt;
pub use latency::{Latencies, Percentiles};
pub use progress::Progress;
pub use rate::Rate;
pub use result::{DisagreementKind, RESULT_VERSION, RunResult, network_settings, object};
pub use submit::submit;
