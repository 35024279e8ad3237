//! Hosts' lines that run below the model's rate: some for good, or all for a while.

use std::ops::Range;
use std::time::Duration;

use super::Victims;
use crate::sim::{Hooks, HostId, World};
use crate::topology::Blueprint;

const SLOW_SHARE: f64 = 0.25;
const DIP_SHARE: f64 = 0.5;

#[derive(Clone, Debug, Default)]
pub struct Lines {
    /// These have a quarter of the rate.
    pub slow_hosts: Option<Victims>,
    /// In this time, every host has half of its rate.
    pub dip: Option<Range<Duration>>,
}

impl Lines {
    pub(super) fn slow(&self, blueprint: &Blueprint) -> Vec<HostId> {
        self.slow_hosts.map_or_else(Vec::new, |slow| slow.choose_from_the_end(blueprint))
    }

    pub(super) fn dips_at(&self, now: Duration) -> bool {
        self.dip.as_ref().is_some_and(|dip| dip.contains(&now))
    }

    pub(super) fn set_rates(
        &self,
        world: &mut World<impl Hooks>,
        blueprint: &Blueprint,
        mbit_s: f64,
        dipping: bool,
    ) {
        let (slow, dip) = (self.slow(blueprint), if dipping { DIP_SHARE } else { 1.0 });
        for host in (0..world.host_count()).map(HostId) {
            let share = if slow.contains(&host) { SLOW_SHARE } else { 1.0 };
            world.set_host_mbit_s(host, mbit_s * share * dip);
        }
    }
}
