//! A batch that a correct host accepts commits, unless that host crashes first, and the protocol
//! makes no copies of its own: a batch commits at most as often as it was given an owner.

use std::collections::{BTreeMap, BTreeSet};

use super::interface::{Checker, Finding, Seen, require};
use crate::chain::BatchId;
use crate::sim::HostId;
use crate::sim::hunt::state::{Phase, RunState};

#[derive(Default)]
pub struct Transactions {
    /// How many more times each batch may commit.
    allowed: BTreeMap<BatchId, u32>,
    owed: BTreeSet<(BatchId, HostId)>,
}

impl Checker for Transactions {
    fn name(&self) -> &'static str {
        "transactions"
    }

    fn observe(&mut self, state: &RunState, host: HostId, seen: Seen) -> Finding {
        match seen {
            Seen::Accepted(batch) => {
                *self.allowed.entry(batch).or_default() += 1;
                if state.correct[host.0] {
                    self.owed.insert((batch, host));
                }
            }
            // That makes one more owner. Like a client's copy, its copy is skipped at execution.
            Seen::HandedOver(batch) => *self.allowed.entry(batch).or_default() += 1,
            Seen::Crashed(_) => self.owed.retain(|(_, owner)| *owner != host),
            Seen::Executed(block, executed) if executed.height > state.highest() => {
                for batch in block.body.batch_ids() {
                    self.owed.retain(|(owed, _)| owed != batch);
                    let Some(allowed) = self.allowed.get_mut(batch) else { continue };
                    require(*allowed > 0, || {
                        format!("commits batch {batch} again at {}", executed.height)
                    })?;
                    *allowed -= 1;
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn awaits(&self, state: &RunState) -> Option<String> {
        let (batch, host) = self.owed.first().filter(|_| state.phase == Phase::Steady)?;
        Some(format!("batch {batch} of host {} has not committed", host.0))
    }
}
