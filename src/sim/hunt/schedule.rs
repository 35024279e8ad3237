//! Drawing what happens during the storm, and when.

use std::fmt;
use std::time::Duration;

use fastrand::Rng;

use super::adversary::Kind;
use super::fog::Fog;
use super::network::{BLOCK_BYTES, Network};
use super::step::Step;
use super::{chance, errands, pick, span_ms};
use crate::sim::Crash;
use crate::topology::scramble;

/// The longest that one fault lasts: long enough for silent links to be closed.
const LONGEST_FAULT_MS: u64 = 12_000;

#[derive(Clone, Debug)]
pub struct Schedule {
    pub(super) seed: u64,
    pub(super) network: Network,
    /// In order of time, all within the storm.
    pub(super) steps: Vec<(Duration, Step)>,
    pub(super) storm: Duration,
}

impl Schedule {
    pub fn draw(seed: u64) -> Self {
        let rng = &mut Rng::with_seed(scramble(seed, 0));
        let network = Network::draw(rng);
        let storm = Duration::from_millis(rng.u64(4000..16_000));
        let mut schedule = Self { seed, network, steps: Vec::new(), storm };
        for host in 0..schedule.network.hosts.len() {
            let late = if chance(rng, 5) { schedule.moment(rng) } else { Duration::ZERO };
            schedule.add(late, Step::Start { host });
            schedule.add_vices(rng, host);
        }
        for _ in 0..rng.u32(..6) {
            schedule.add_load(rng);
        }
        // A few kinds of fault, many times over, reach further than a little of everything.
        let kinds = rng.usize(1..=4);
        let kinds = rng.choose_multiple(FAULTS, kinds);
        for _ in 0..rng.u32(1..=12) {
            let (add, at) = (pick(rng, &kinds), schedule.moment(rng));
            let until = at + span_ms(rng, 50, LONGEST_FAULT_MS);
            add(&mut schedule, rng, at, until.min(storm));
        }
        if chance(rng, if schedule.network.generous_timers { 25 } else { 60 }) {
            schedule.add(Duration::ZERO, Step::Fog(Some(Fog::draw(rng))));
        }
        schedule.add_errands(rng);
        schedule.steps.sort_by_key(|(at, _)| *at);
        schedule
    }

    fn add_errands(&mut self, rng: &mut Rng) {
        self.network.errands = errands::draw(rng, &mut self.network);
        for errand in self.network.errands.clone() {
            for _ in 0..3 {
                self.add(self.moment(rng), Step::Pursue(errand));
            }
        }
    }

    fn add(&mut self, at: Duration, step: Step) {
        self.steps.push((at.min(self.storm), step));
    }

    fn moment(&self, rng: &mut Rng) -> Duration {
        Duration::from_micros(rng.u64(..self.storm.as_micros() as u64))
    }

    fn host(&self, rng: &mut Rng) -> usize {
        rng.usize(..self.network.hosts.len())
    }

    /// One host, about half of them, or all.
    fn some_hosts(&self, rng: &mut Rng) -> Vec<usize> {
        let all = self.network.hosts.len();
        let count = pick(rng, &[1, 1, all / 2, all.div_ceil(2), all]);
        rng.choose_multiple(0..all, count)
    }

    /// A burst fills the pipeline. Now and then a batch is submitted through several hosts.
    fn add_load(&mut self, rng: &mut Rng) {
        let mut at = self.moment(rng);
        for _ in 0..pick(rng, &[1, 3, 10]) {
            let hosts = if chance(rng, 10) { self.some_hosts(rng) } else { vec![self.host(rng)] };
            let most = pick(rng, &[1000, BLOCK_BYTES as usize]);
            self.add(at, Step::Submit { hosts, bytes: rng.usize(1..=most) });
            at += span_ms(rng, 1, 100);
        }
    }

    /// The adversaries that need more than a say in their messages.
    fn add_vices(&mut self, rng: &mut Rng, host: usize) {
        for vice in self.network.hosts[host].vices.clone() {
            let moments: Vec<Duration> = (0..3).map(|_| self.moment(rng)).collect();
            for (at, step) in vice.steps(rng, &self.network, host, &moments) {
                self.add(at, step);
            }
        }
    }

    /// The hosts that run once the storm is over.
    pub(super) fn survivors(&self) -> impl Iterator<Item = usize> {
        let roles = self.network.hosts.iter().enumerate();
        roles.filter(|(_, role)| !role.vices.contains(&Kind::Deserter)).map(|(host, _)| host)
    }
}

/// Adds a fault that lasts from one moment to another.
type Fault = fn(&mut Schedule, &mut Rng, Duration, Duration);

const FAULTS: [Fault; 9] =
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

fn slow_disks(schedule: &mut Schedule, rng: &mut Rng, at: Duration, until: Duration) {
    for host in schedule.some_hosts(rng) {
        schedule.add(at, Step::SlowDisk { host, sync: span_ms(rng, 5, 1000) });
        schedule.add(until, Step::SlowDisk { host, sync: Duration::from_millis(1) });
    }
}

impl fmt::Display for Schedule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Network { genesis, hosts, .. } = &self.network;
        writeln!(f, "seed {}: a storm of {:?}", self.seed, self.storm)?;
        writeln!(f, "{:?}", genesis.params)?;
        for (host, role) in hosts.iter().enumerate() {
            let Some(entry) = genesis.validators.get(role.keys as usize) else {
                writeln!(f, "host {host}: does not vote")?;
                continue;
            };
            let ends = genesis.links.iter().map(|link| link.between.map(|end| u64::from(end.0)));
            let peers: Vec<u64> = ends
                .filter(|ends| ends.contains(&role.keys))
                .map(|[a, b]| a + b - role.keys)
                .collect();
            let (keys, power, vices) = (role.keys, entry.power, &role.vices);
            writeln!(
                f,
                "host {host}: validator {keys}, power {power}, links {peers:?}, vices {vices:?}"
            )?;
        }
        Ok(())
    }
}
