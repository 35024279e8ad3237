//! The paper's three properties of network reconfiguration.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::interface::{Checker, Finding, Seen, require};
use crate::chain::{Height, NodeId};
use crate::sim::HostId;
use crate::sim::hunt::state::{Phase, RunState};
use crate::topology::{Membership, Plan, View};

/// Each view that a host installs has a higher number than its last.
#[derive(Default)]
pub struct Monotonicity {
    installed: BTreeMap<HostId, u64>,
}

impl Checker for Monotonicity {
    fn name(&self) -> &'static str {
        "view monotonicity"
    }

    fn observe(&mut self, _: &RunState, host: HostId, seen: Seen) -> Finding {
        let Seen::Executed(_, executed) = seen else { return Ok(()) };
        let Some(id) = executed.plan.as_ref().map(|plan| plan.view().id) else { return Ok(()) };
        let last = self.installed.insert(host, id).unwrap_or(0);
        require(id > last, || format!("installs view {id} after view {last}"))
    }
}

/// Two views with one number are the same, and come from the same block. The hosts'
/// membership states are equal after each block too.
#[derive(Default)]
pub struct ViewAgreement {
    views: BTreeMap<u64, (Height, Arc<Plan>)>,
    memberships: BTreeMap<Height, Arc<Membership>>,
}

impl Checker for ViewAgreement {
    fn name(&self) -> &'static str {
        "view agreement"
    }

    fn observe(&mut self, _: &RunState, _: HostId, seen: Seen) -> Finding {
        let Seen::Executed(_, executed) = seen else { return Ok(()) };
        let (height, membership) = (executed.height, &executed.membership);
        if let Some(plan) = &executed.plan {
            let id = plan.view().id;
            let (at, first) = self.views.entry(id).or_insert_with(|| (height, Arc::clone(plan)));
            let same = (*at, first.view(), first.ring()) == (height, plan.view(), plan.ring());
            require(same, || format!("installs a different view {id} at {height}"))?;
        }
        let first = self.memberships.entry(height).or_insert_with(|| Arc::clone(membership));
        require(first == membership, || format!("has a different membership state after {height}"))
    }
}

/// In the end every correct host has a view in force with each join and each leave in it, and has
/// suspended those that crashed. With timers that fit the network, no correct validator stays suspended.
#[derive(Default)]
pub struct Completeness {
    /// Who has been out of the ring. A faulty validator may forge votes to bring one back.
    suspended: BTreeSet<NodeId>,
}

impl Completeness {
    fn gap(&self, state: &RunState, view: &View) -> Option<String> {
        if let Some(reconfiguration) =
            state.reconfigurations.iter().find(|reconfiguration| !reconfiguration.is_done(view))
        {
            return Some(format!("lacks {reconfiguration:?}"));
        }
        let rules = state.genesis.params.membership;
        view.iter().find_map(|(index, member)| {
            let id = &member.entry.id;
            let crashed = rules.suspend && state.crashed_for_good.contains(id);
            if crashed && (rules.remove_after_s > 0 || !self.suspended.contains(id)) {
                return Some(format!("still counts on validator {index}, which has crashed"));
            }
            let unjust = state.generous_timers && state.is_correct(id) && !view.is_active(index);
            unjust.then(|| format!("still suspends validator {index}, which is correct"))
        })
    }
}

impl Checker for Completeness {
    fn name(&self) -> &'static str {
        "view completeness"
    }

    fn observe(&mut self, state: &RunState, _: HostId, seen: Seen) -> Finding {
        if let Seen::Executed(block, _) = seen {
            let view = state.plan(block.header.height).view();
            let suspended = view.iter().filter(|(index, _)| !view.is_active(*index));
            self.suspended.extend(suspended.map(|(_, member)| member.entry.id));
        }
        Ok(())
    }

    fn awaits(&self, state: &RunState) -> Option<String> {
        // Taking them up is a restart, which must be over before the steady phase.
        if let Some((host, _)) = state.awaiting_keys().next() {
            return Some(format!("host {} lacks its new keys", host.0));
        }
        state.correct_hosts().filter(|_| state.phase == Phase::Steady).find_map(|host| {
            let view = state.plan(state.executed[host.0]).view();
            Some(format!("view {} of host {} {}", view.id, host.0, self.gap(state, view)?))
        })
    }
}
