//! Two hosts run one key, each by the rules, on either side of a partition.

use std::time::Duration;

use fastrand::Rng;

use crate::sim::Crash;
use crate::sim::hunt::network::Network;
use crate::sim::hunt::random::span_ms;
use crate::sim::hunt::step::Step;

pub fn steps(
    rng: &mut Rng,
    network: &Network,
    host: usize,
    moments: &[Duration],
) -> Vec<(Duration, Step)> {
    let hosts = &network.hosts;
    let mut steps = Vec::new();
    for &at in moments {
        let others = (0..hosts.len()).filter(|other| hosts[*other].keys != hosts[host].keys);
        let side: Vec<usize> = others.filter(|_| rng.bool()).chain([host]).collect();
        // A twin that has seen the other's votes signs nothing more until it is restarted.
        steps.push((at, Step::Crash { host, crash: Crash::Kill }));
        steps.push((at, Step::Start { host }));
        steps.push((at, Step::Partition { side: side.clone(), cut: true }));
        steps.push((at + span_ms(rng, 500, 4000), Step::Partition { side, cut: false }));
    }
    steps
}
