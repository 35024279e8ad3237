//! The faults that may strike any host, correct or not.

use std::time::Duration;

use fastrand::Rng;

use crate::sim::Crash;
use crate::sim::hunt::network::Network;
use crate::sim::hunt::random::{pick, span_ms};
use crate::sim::hunt::schedule::Schedule;
use crate::sim::hunt::step::Step;

/// Adds a fault that lasts from one moment to another.
pub type Fault = fn(&mut Schedule, &mut Rng, Duration, Duration);

pub const FAULTS: [Fault; 9] =
    [partition, one_way_cut, delays, resets, crashes, cut_during_sync, pause, skew, slow_disks];

fn partition(schedule: &mut Schedule, rng: &mut Rng, at: Duration, until: Duration) {
    let side = schedule.some_hosts(rng);
    schedule.add(at, Step::Partition { side: side.clone(), cut: true });
    schedule.add(until, Step::Partition { side, cut: false });
}

fn one_way_cut(schedule: &mut Schedule, rng: &mut Rng, at: Duration, until: Duration) {
    let (one, outward) = (schedule.host(rng), rng.bool());
    for other in schedule.some_hosts(rng) {
        let (from, to) = if outward { (one, other) } else { (other, one) };
        schedule.add(at, Step::Block { from, to, cut: true });
        schedule.add(until, Step::Block { from, to, cut: false });
    }
}

fn delays(schedule: &mut Schedule, rng: &mut Rng, at: Duration, until: Duration) {
    for from in schedule.some_hosts(rng) {
        for to in schedule.some_hosts(rng) {
            schedule.add(at, Step::Delay { from, to, by: span_ms(rng, 10, 3000) });
            schedule.add(until, Step::Delay { from, to, by: Duration::ZERO });
        }
    }
}

fn resets(schedule: &mut Schedule, rng: &mut Rng, at: Duration, _: Duration) {
    for a in schedule.some_hosts(rng) {
        for b in schedule.some_hosts(rng) {
            schedule.add(at + span_ms(rng, 1, 200), Step::Reset { between: [a, b] });
        }
    }
}

fn crashes(schedule: &mut Schedule, rng: &mut Rng, at: Duration, until: Duration) {
    let crash = pick(rng, &[Crash::Kill, Crash::PowerCut, Crash::PowerCut]);
    for host in schedule.some_hosts(rng) {
        schedule.add(at, Step::Crash { host, crash });
        schedule.add(until + span_ms(rng, 1, 500), Step::Start { host });
    }
}

/// Slow disks first, so that the power fails with writes under way.
fn cut_during_sync(schedule: &mut Schedule, rng: &mut Rng, at: Duration, until: Duration) {
    let sync = span_ms(rng, 100, 2000);
    let cut = at + sync.mul_f32(2.0 * rng.f32());
    for host in schedule.some_hosts(rng) {
        schedule.add(at, Step::SlowDisk { host, sync });
        schedule.add(cut, Step::Crash { host, crash: Crash::PowerCut });
        schedule.add(cut, Step::SlowDisk { host, sync: Duration::from_millis(1) });
        schedule.add(cut + (until - at) / 4, Step::Start { host });
    }
}

fn pause(schedule: &mut Schedule, rng: &mut Rng, at: Duration, until: Duration) {
    schedule.add(at, Step::Pause { host: schedule.host(rng), span: until - at });
}

/// Some clocks end up further apart than the chain allows.
fn skew(schedule: &mut Schedule, rng: &mut Rng, at: Duration, _: Duration) {
    for host in schedule.some_hosts(rng) {
        let by_ms = span_ms(rng, 100, 10_000).as_millis() as i64 * pick(rng, &[1, -1]);
        schedule.add(at, Step::Skew { host, by_ms });
    }
}

/// The clock of one host, or those of most or all, are hours ahead or behind.
pub fn clock_step(schedule: &mut Schedule, rng: &mut Rng, at: Duration, until: Duration) {
    let all = schedule.network.hosts.len();
    let count = pick(rng, &[1, all - 1, all]);
    let by_ms = rng.i64(1..=12) * 3_600_000 * pick(rng, &[1, -1]);
    for host in rng.choose_multiple(0..all, count) {
        schedule.add(at, Step::Skew { host, by_ms });
        schedule.add(until, Step::Skew { host, by_ms: 0 });
    }
}

/// Only strict mode asks the application. A proposer does not ask about its own block, and if that
/// could commit with faulty votes alone, the hosts that rejected it would rightly halt.
pub fn may_reject(network: &Network) -> bool {
    let correct = network.validators().filter(|(role, _)| role.is_correct());
    let heaviest = correct.map(|(_, power)| power).max().unwrap_or(0);
    network.genesis.params.consensus.strict_abci
        && 3 * (heaviest + network.faulty_power()) <= 2 * network.total_power()
}

pub fn rejections(schedule: &mut Schedule, _: &mut Rng, at: Duration, until: Duration) {
    schedule.add(at, Step::Reject(true));
    schedule.add(until, Step::Reject(false));
}

fn slow_disks(schedule: &mut Schedule, rng: &mut Rng, at: Duration, until: Duration) {
    for host in schedule.some_hosts(rng) {
        schedule.add(at, Step::SlowDisk { host, sync: span_ms(rng, 5, 1000) });
        schedule.add(until, Step::SlowDisk { host, sync: Duration::from_millis(1) });
    }
}
