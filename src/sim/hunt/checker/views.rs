//! The paper's three properties of network reconfiguration.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::{Checker, Finding, Scene, Seen, require};
use crate::chain::{Height, NodeId};
use crate::sim::HostId;
use crate::sim::hunt::scene::Phase;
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

    fn observe(&mut self, _: &Scene, host: HostId, seen: Seen) -> Finding {
        let Seen::Executed(_, executed) = seen else { return Ok(()) };
        let Some(id) = executed.plan.as_ref().map(|plan| plan.view().id) else { return Ok(()) };
        let last = self.installed.insert(host, id).unwrap_or(0);
        require(id > last, || format!("installs view {id} after view {last}"))
    }
}

/// Two views with one number are the same, and come from the same block. So is all that the
/// ledger holds for later views.
#[derive(Default)]
pub struct ViewAgreement {
    views: BTreeMap<u64, (Height, Arc<Plan>)>,
    memberships: BTreeMap<Height, Arc<Membership>>,
}

impl Checker for ViewAgreement {
    fn name(&self) -> &'static str {
        "view agreement"
    }

    fn observe(&mut self, _: &Scene, _: HostId, seen: Seen) -> Finding {
        let Seen::Executed(_, executed) = seen else { return Ok(()) };
        let (height, membership) = (executed.height, &executed.membership);
        if let Some(plan) = &executed.plan {
            let id = plan.view().id;
            let (at, first) = self.views.entry(id).or_insert_with(|| (height, Arc::clone(plan)));
            let same = (*at, first.view(), first.ring()) == (height, plan.view(), plan.ring());
            require(same, || format!("installs a view {id} of its own at {height}"))?;
        }
        let first = self.memberships.entry(height).or_insert_with(|| Arc::clone(membership));
        require(first == membership, || format!("has a ledger of its own after {height}"))
    }
}

/// In the end every correct host has a view in force with each join and each leave in it, and has
/// set the crashed aside. With timers that fit the network, no correct validator stays suspended.
#[derive(Default)]
pub struct Completeness {
    /// Who has been out of the ring. A faulty validator may forge votes to bring one back.
    set_aside: BTreeSet<NodeId>,
}

impl Completeness {
    fn gap(&self, scene: &Scene, view: &View) -> Option<String> {
        if let Some(errand) = scene.errands.iter().find(|errand| !errand.is_done(view)) {
            return Some(format!("lacks {errand:?}"));
        }
        let rules = scene.genesis.params.membership;
        view.iter().find_map(|(index, member)| {
            let id = &member.entry.id;
            let deserted = rules.suspend && scene.deserters.contains(id);
            if deserted && (rules.remove_after_s > 0 || !self.set_aside.contains(id)) {
                return Some(format!("still counts on validator {index}, which has crashed"));
            }
            let wronged = scene.generous_timers && scene.is_correct(id) && !view.is_active(index);
            wronged.then(|| format!("still suspends validator {index}, which is correct"))
        })
    }
}

impl Checker for Completeness {
    fn name(&self) -> &'static str {
        "view completeness"
    }

    fn observe(&mut self, scene: &Scene, _: HostId, seen: Seen) -> Finding {
        if let Seen::Executed(block, _) = seen {
            let view = scene.plan(block.header.height).view();
            let suspended = view.iter().filter(|(index, _)| !view.is_active(*index));
            self.set_aside.extend(suspended.map(|(_, member)| member.entry.id));
        }
        Ok(())
    }

    fn awaits(&self, scene: &Scene) -> Option<String> {
        scene.correct_hosts().filter(|_| scene.phase == Phase::Calm).find_map(|host| {
            let view = scene.plan(scene.executed[host.0]).view();
            Some(format!("view {} of host {} {}", view.id, host.0, self.gap(scene, view)?))
        })
    }
}

#[cfg(test)]
mod tests {
    use crate::planted::{self, Bug};
    use crate::sim::hunt::{Schedule, run};

    #[test]
    fn each_property_catches_the_bug_that_breaks_it() {
        let has_errands = |schedule: &Schedule| !schedule.network.errands.is_empty();
        let removes = |schedule: &Schedule| {
            let rules = schedule.network.genesis.params.membership;
            rules.suspend && rules.remove_after_s > 0
        };
        for (bug, checker, fits) in [
            (Bug::UnnumberedView, "view monotonicity", has_errands as fn(&Schedule) -> bool),
            (Bug::LocalDice, "view agreement", has_errands),
            (Bug::NoSuspension, "view completeness", removes),
        ] {
            let mut schedules = (0..).map(Schedule::draw).filter(fits).take(5);
            let caught = schedules.any(|schedule| {
                let outcome = planted::with(Some(bug), || run(&schedule, None));
                outcome.violations.iter().any(|violation| violation.checker == checker)
            });
            assert!(caught, "{bug:?} went unnoticed");
        }
    }
}
