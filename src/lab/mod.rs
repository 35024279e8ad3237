//! Local networks, load generation and reports.

mod latency;
mod progress;
mod rate;
mod result;
pub mod simulation;

pub use latency::{Latencies, Percentiles};
pub use progress::Progress;
pub use rate::Rate;
pub use result::{Histograms, RESULT_VERSION, RunResult};
