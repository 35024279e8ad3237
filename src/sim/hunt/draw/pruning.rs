//! Adding state sync to a schedule: all hosts prune, and a correct one is away for longer than that
//! allows, while the faulty ones lie about their snapshots.

use std::time::Duration;

use fastrand::Rng;

use crate::sim::hunt::random::{chance, pick, span_ms};
use crate::sim::hunt::reconfiguration::Change;
use crate::sim::hunt::schedule::Schedule;
use crate::sim::hunt::step::Step;
use crate::sim::{Crash, Lie, Pruning};
use crate::topology::scramble;

/// Apart from the streams of the schedule itself and of its hosts.
const STREAM: u64 = 0x5379_6e63;

/// With a longer lag, too few blocks would be dropped in the time.
const MAX_LAG: u32 = 9;

const OUTAGE: Duration = Duration::from_secs(20);

/// In this time after the outage, the faults that have no end of their own go on.
const AFTERMATH: Duration = Duration::from_secs(8);

/// Now and then, prolongs the faults by an outage.
pub fn add(schedule: &mut Schedule) {
    let rng = &mut Rng::with_seed(scramble(schedule.seed, STREAM));
    let (hosts, params) =
        (schedule.network.hosts.clone(), schedule.network.genesis.params.consensus);
    let correct: Vec<_> = (0..hosts.len()).filter(|host| hosts[*host].is_correct()).collect();
    // A host that knows only the validators' old keys needs an operator.
    let rekeys =
        schedule.network.reconfigurations.iter().any(|it| matches!(it.change, Change::Rekey));
    if !chance(rng, 12) || params.execution_lag > MAX_LAG || rekeys {
        return;
    }
    let (host, left_at) = (pick(rng, &correct), schedule.heals_at);
    schedule.heals_at += OUTAGE + AFTERMATH;
    // Hosts that are a window apart must have a snapshot in common, and the blocks after it.
    let snapshot_blocks = u64::from(params.window).max(rng.u64(3..6));
    let retain_blocks = u64::from(params.execution_lag) + 2 * snapshot_blocks + rng.u64(2..6);
    let lie = pick(rng, &[None, Some(Lie::FalseState), Some(Lie::FalsePieces)]);
    let prunes = |(host, lie)| {
        let pruning = Pruning { retain_blocks, snapshot_blocks, lie };
        (Duration::ZERO, Step::Prune { host, pruning })
    };
    let lies = hosts.iter().map(|role| lie.filter(|_| !role.is_correct()));
    schedule.steps.splice(..0, lies.enumerate().map(prunes));
    if chance(rng, 30) {
        schedule.steps.retain(|(_, step)| !matches!(step, Step::Start { host: it } if *it == host));
    }
    schedule.add(left_at, Step::Crash { host, crash: pick(rng, &[Crash::Kill, Crash::PowerCut]) });
    let back_at = left_at + OUTAGE;
    if chance(rng, 50) {
        schedule.add(back_at, Step::Trust { host });
    }
    schedule.add(back_at, Step::Start { host });
    if chance(rng, 40) {
        // It may be joining just then, and so may any other host.
        let (host, at) = (pick(rng, &[host, host, correct[0]]), back_at + span_ms(rng, 500, 6000));
        schedule.add(at, Step::Crash { host, crash: Crash::PowerCut });
        schedule.add(at + span_ms(rng, 10, 1000), Step::Start { host });
    }
    schedule.add_steady_writes(rng, 1000);
}
