//! Once the network has healed, every correct host catches up and commits new blocks.

use super::{Checker, Scene};
use crate::sim::hunt::scene::Phase;

pub struct Progress;

impl Checker for Progress {
    fn name(&self) -> &'static str {
        "progress"
    }

    fn awaits(&self, scene: &Scene) -> Option<String> {
        let heights = match scene.phase {
            Phase::Storm => return None,
            Phase::Healed => 3,
            // A turn for every proposer.
            Phase::Calm => scene.plan(scene.phase_height).ring().len() as u64 + 2,
        };
        let goal = scene.phase_height.plus(heights);
        let host = scene.correct_hosts().find(|host| scene.executed[host.0] < goal)?;
        Some(format!("host {} is at {}, short of {goal}", host.0, scene.executed[host.0]))
    }
}
