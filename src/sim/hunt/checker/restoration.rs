//! A snapshot that a host restores is the state that correct hosts had after that block.

use std::collections::BTreeMap;

use super::interface::{Checker, Finding, Seen, require};
use crate::chain::Height;
use crate::protocol::Executed;
use crate::sim::HostId;
use crate::sim::hunt::state::RunState;

#[derive(Default)]
pub struct Restoration {
    executed: BTreeMap<Height, Executed>,
}

impl Checker for Restoration {
    fn name(&self) -> &'static str {
        "restoration"
    }

    fn observe(&mut self, state: &RunState, host: HostId, seen: Seen) -> Finding {
        if let Seen::Executed(_, executed) = seen {
            self.executed.entry(executed.height).or_insert_with(|| executed.clone());
        }
        let Seen::Restored(restored) = seen else { return Ok(()) };
        let height = restored.last.height;
        let is_true = self.executed.get(&height).is_some_and(|executed| {
            state.headers.contains(&restored.last)
                && restored.app_hashes.last() == Some(&executed.app_hash)
                && restored.membership == executed.membership.to_bytes()
        });
        require(is_true, || format!("restores a state that no correct host had after {height}"))?;
        // It may have precommitted blocks up to its horizon, and a restore drops those.
        let (own, lag) = (state.executed[host.0], state.genesis.params.consensus.execution_lag);
        require(height >= own.plus(lag.into()), || {
            format!("goes from {own} to a snapshot of {height}")
        })
    }
}
