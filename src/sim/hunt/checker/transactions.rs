//! A batch that a correct validator or full node accepts commits, unless that host crashes first.
//! The protocol makes no copies of its own: a batch commits at most as often as it was given an owner.

use std::collections::{BTreeMap, BTreeSet};

use super::interface::{Checker, Finding, Seen, require};
use crate::chain::{BatchId, Height};
use crate::sim::HostId;
use crate::sim::hunt::state::{Phase, RunState};

/// In the steady phase and with generous timers, a host that holds batches gets one committed within
/// this many heights. A full node may first wait for a faulty validator that drops what it is given.
const LONGEST_WAIT_HEIGHTS: u64 = 128;

#[derive(Default)]
pub struct Transactions {
    /// How many more times each batch may commit.
    allowed: BTreeMap<BatchId, u32>,
    owed: BTreeSet<(BatchId, HostId)>,
    /// When a batch of each host last committed.
    served_at: BTreeMap<HostId, Height>,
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
                    for owner in state.correct_hosts() {
                        if self.owed.remove(&(*batch, owner)) {
                            self.served_at.insert(owner, executed.height);
                        }
                    }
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

    fn check_limits(&mut self, state: &RunState) -> Finding {
        if state.phase != Phase::Steady || !state.generous_timers {
            return Ok(());
        }
        self.owed.iter().try_for_each(|(batch, host)| {
            let since =
                self.served_at.get(host).copied().unwrap_or_default().max(state.phase_height);
            require(state.highest() <= since.plus(LONGEST_WAIT_HEIGHTS), || {
                let host = host.0;
                format!(
                    "batch {batch} of host {host} has waited for {LONGEST_WAIT_HEIGHTS} heights"
                )
            })
        })
    }

    fn awaits(&self, state: &RunState) -> Option<String> {
        let (batch, host) = self.owed.first().filter(|_| state.phase == Phase::Steady)?;
        Some(format!("batch {batch} of host {} has not committed", host.0))
    }
}
