//! Bug hunting: small networks under seeded faults and adversaries, watched by checkers.
//!
//! A seed determines a whole [`Schedule`], so any failure replays from it. A run has three phases.
//! In the *fault* phase, faults strike any host. Then the network heals, and in *recovery* every
//! correct host must commit again. In the *steady* phase, every transaction and every correct
//! proposer's block must commit. The adversaries hold under a third of the power, and are active in
//! all three.
//!
//! Each layer uses only those above it:
//!
//! | modules | their job |
//! |---|---|
//! | `behaviour`, `reconfiguration`, `selective_drops`, `network`, `step`, `bounds`, `schedule` | describe a run |
//! | `waits`, `state` | what is known of a run so far |
//! | `adversary`, `checker` | attack the correct hosts, and judge them |
//! | `draw` | makes a schedule from a seed |
//! | `trace`, `harness` | attach adversaries and checkers to a simulated world |
//! | `apply`, `run` | drive that world through a schedule |

mod adversary;
mod apply;
mod behaviour;
mod bounds;
mod checker;
mod draw;
mod harness;
mod network;
mod random;
mod reconfiguration;
mod run;
mod schedule;
mod selective_drops;
mod state;
mod step;
#[cfg(test)]
mod tests;
mod trace;
mod waits;

pub use adversary::{LateRelay, SlowProposer};
pub use run::{Outcome, run};
pub use schedule::Schedule;
pub use trace::Trace;
