//! Drawing a schedule from a seed.

mod agreements;
mod faults;
mod network;
mod pruning;
mod reconfigurations;
pub mod roles;
pub mod timed;

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use self::faults::{FAULTS, Fault};
use super::behaviour::Behaviour;
use super::network::{BATCH_BYTES, Network};
use super::random::{chance, pick, span_ms};
use super::schedule::Schedule;
use super::selective_drops::SelectiveDrops;
use super::step::Step;
use crate::sim::Crash;
use crate::topology::scramble;

/// The longest that one fault lasts: long enough for silent links to be closed.
const LONGEST_FAULT_MS: u64 = 12_000;

/// Changes of settings and of keys have a random stream of their own.
const AGREEMENTS_STREAM: u64 = 0xa9ee;

const ADVERSARIES_ONLY_RUN: Duration = Duration::from_secs(20);

fn draw_network(rng: &mut Rng, generous_timers: bool) -> Network {
    let (with_pair, lopsided) = (chance(rng, 4), chance(rng, 3));
    let powers = match (with_pair, lopsided) {
        (true, _) => vec![1; pick(rng, &[7, 7, 7, 8])],
        (_, true) => roles::draw_lopsided_powers(rng, 4),
        _ => roles::draw_powers(rng),
    };
    let mut hosts = if with_pair || chance(rng, 15) {
        roles::correct_validators(powers.len())
    } else {
        roles::draw_validators(rng, &powers, roles::draw_behaviours)
    };
    let mut of_guests = Vec::new();
    if chance(rng, 12) {
        of_guests.extend(Behaviour::OF_GUESTS.iter().filter(|_| chance(rng, 60)));
    }
    roles::add_non_validators(rng, &mut hosts, &of_guests);
    let params = network::draw_params(rng, powers.len(), generous_timers);
    let mut network = network::draw(rng, &powers, hosts, params);
    if with_pair {
        roles::add_colluding_pair(rng, &mut network);
    }
    network
}

impl Schedule {
    pub fn draw(seed: u64) -> Self {
        let rng = &mut Rng::with_seed(scramble(seed, 0));
        let mut schedule = match rng.u8(..100) {
            ..5 => return timed::draw(rng, seed),
            5..10 => Self::with_adversaries_only(rng, seed),
            10..12 => Self::with_rejections_and_a_crash(rng, seed),
            _ => Self::with_faults(rng, seed),
        };
        schedule.steps.sort_by_key(|(at, _)| *at);
        schedule
    }

    /// Many laps of the ring, in which nothing excuses a lost turn or a suspension.
    fn with_adversaries_only(rng: &mut Rng, seed: u64) -> Self {
        let mut schedule = Self::new(seed, draw_network(rng, true), ADVERSARIES_ONLY_RUN);
        for host in 0..schedule.network.hosts.len() {
            schedule.add(Duration::ZERO, Step::Start { host });
            schedule.add_behaviours(rng, host);
        }
        schedule.add_steady_writes(rng, 1000);
        schedule.add_reconfigurations(rng);
        schedule
    }

    /// The faulty validators crash shortly before the rejections end. The others then depend on
    /// the timers of whatever round they have reached.
    fn with_rejections_and_a_crash(rng: &mut Rng, seed: u64) -> Self {
        let powers = vec![1; pick(rng, &[4, 4, 5, 7])];
        let hosts = roles::draw_validators(rng, &powers, |_| vec![Behaviour::PermanentCrash]);
        let generous_timers = chance(rng, 80);
        let mut params = network::draw_params(rng, powers.len(), generous_timers);
        params.make_strict();
        let heals_at = Duration::from_millis(rng.u64(5000..10_000));
        let mut schedule = Self::new(seed, network::draw(rng, &powers, hosts, params), heals_at);
        let crash_at = heals_at - span_ms(rng, 100, 2000);
        for host in 0..powers.len() {
            schedule.add(Duration::ZERO, Step::Start { host });
            if !schedule.network.hosts[host].is_correct() {
                schedule.add(crash_at, Step::Crash { host, crash: Crash::Kill });
            }
        }
        schedule.add_load(rng);
        let at = span_ms(rng, 100, 2000);
        faults::rejections(&mut schedule, rng, at, heals_at);
        schedule
    }

    fn with_faults(rng: &mut Rng, seed: u64) -> Self {
        let generous_timers = chance(rng, 60);
        let network = draw_network(rng, generous_timers);
        let heals_at = Duration::from_millis(rng.u64(4000..16_000));
        let mut schedule = Self::new(seed, network, heals_at);
        for host in 0..schedule.network.hosts.len() {
            let late = if chance(rng, 5) { schedule.moment(rng) } else { Duration::ZERO };
            schedule.add(late, Step::Start { host });
            schedule.add_behaviours(rng, host);
        }
        for _ in 0..rng.u32(..6) {
            schedule.add_load(rng);
        }
        // A few kinds of fault, many times over, reach further than a little of everything.
        let kinds = rng.usize(1..=4);
        let kinds = rng.choose_multiple(FAULTS, kinds);
        for _ in 0..rng.u32(1..=12) {
            let add = pick(rng, &kinds);
            schedule.add_fault(rng, add, 50);
        }
        if chance(rng, if generous_timers { 25 } else { 60 }) {
            schedule.add(Duration::ZERO, Step::Drop(Some(SelectiveDrops::draw(rng))));
        }
        // Rejections need fixed powers, and a step of the clocks would hasten a removal.
        match rng.u8(..100) {
            ..50 if faults::may_reject(&schedule.network) => {
                schedule.add_fault(rng, faults::rejections, 2000)
            }
            90.. => {
                schedule.add_fault(rng, faults::clock_step, 1000);
                schedule.add_reconfigurations(rng);
                Arc::make_mut(&mut schedule.network.genesis).params.membership.remove_after_s = 0;
            }
            _ => schedule.add_reconfigurations(rng),
        }
        pruning::add(&mut schedule);
        schedule
    }

    fn add_fault(&mut self, rng: &mut Rng, add: Fault, shortest_ms: u64) {
        let at = self.moment(rng);
        let until = (at + span_ms(rng, shortest_ms, LONGEST_FAULT_MS)).min(self.heals_at);
        add(self, rng, at, until);
    }

    fn add_reconfigurations(&mut self, rng: &mut Rng) {
        self.network.reconfigurations = reconfigurations::draw(rng, &mut self.network);
        for reconfiguration in self.network.reconfigurations.clone() {
            for _ in 0..3 {
                self.add(self.moment(rng), Step::Reconfigure(reconfiguration));
            }
        }
        let rng = &mut Rng::with_seed(scramble(self.seed, AGREEMENTS_STREAM));
        for change in agreements::draw(rng, &self.network) {
            self.network.reconfigurations.push(change);
            // The first few requests are for the rules.
            for _ in 0..8 {
                self.add(self.moment(rng), Step::Reconfigure(change));
            }
        }
    }

    /// A burst fills the pipeline. Now and then a batch is submitted through several hosts.
    fn add_load(&mut self, rng: &mut Rng) {
        let mut at = self.moment(rng);
        for _ in 0..pick(rng, &[1, 3, 10]) {
            let hosts = if chance(rng, 10) { self.some_hosts(rng) } else { vec![self.host(rng)] };
            let most = pick(rng, &[1000, BATCH_BYTES as usize]);
            self.add(at, Step::Submit { hosts, bytes: rng.usize(1..=most) });
            at += span_ms(rng, 1, 100);
        }
    }

    /// Some behaviours need crashes or partitions, and not only altered messages.
    fn add_behaviours(&mut self, rng: &mut Rng, host: usize) {
        for behaviour in self.network.hosts[host].behaviours.clone() {
            let moments: Vec<Duration> = (0..3).map(|_| self.moment(rng)).collect();
            for (at, step) in behaviour.steps(rng, &self.network, host, &moments) {
                self.add(at, step);
            }
        }
    }
}
