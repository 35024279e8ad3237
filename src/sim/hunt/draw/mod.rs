//! Drawing a schedule from a seed.

mod faults;
mod network;
mod reconfigurations;

use std::time::Duration;

use fastrand::Rng;

use self::faults::FAULTS;
use super::network::BLOCK_BYTES;
use super::random::{chance, pick, span_ms};
use super::schedule::Schedule;
use super::selective_drops::SelectiveDrops;
use super::step::Step;
use crate::topology::scramble;

/// The longest that one fault lasts: long enough for silent links to be closed.
const LONGEST_FAULT_MS: u64 = 12_000;

impl Schedule {
    pub fn draw(seed: u64) -> Self {
        let rng = &mut Rng::with_seed(scramble(seed, 0));
        let network = network::draw(rng);
        let heals_at = Duration::from_millis(rng.u64(4000..16_000));
        let mut schedule = Self { seed, network, steps: Vec::new(), heals_at };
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
            let (add, at) = (pick(rng, &kinds), schedule.moment(rng));
            let until = at + span_ms(rng, 50, LONGEST_FAULT_MS);
            add(&mut schedule, rng, at, until.min(heals_at));
        }
        if chance(rng, if schedule.network.generous_timers { 25 } else { 60 }) {
            schedule.add(Duration::ZERO, Step::Drop(Some(SelectiveDrops::draw(rng))));
        }
        schedule.add_reconfigurations(rng);
        schedule.steps.sort_by_key(|(at, _)| *at);
        schedule
    }

    fn add_reconfigurations(&mut self, rng: &mut Rng) {
        self.network.reconfigurations = reconfigurations::draw(rng, &mut self.network);
        for reconfiguration in self.network.reconfigurations.clone() {
            for _ in 0..3 {
                self.add(self.moment(rng), Step::Reconfigure(reconfiguration));
            }
        }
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
