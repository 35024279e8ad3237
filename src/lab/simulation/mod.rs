//! One simulated run under load, and its figures.

mod clients;
mod crash;
mod figures;
mod lines;
mod observer;
mod slow;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Map, Value, json};

use self::clients::Clients;
pub use self::crash::Victims;
use self::figures::Totals;
pub use self::lines::Lines;
use self::observer::Observer;
pub use self::slow::Lateness;
use super::{Rate, RunResult, network_settings, object};
use crate::chain::{GENESIS_VERSION, Genesis, Params, ValidatorIndex};
use crate::protocol::{Limits, RecoveryError};
use crate::sim::{Crash, HostId, HostSpec, Model, World, WorldSpec};
use crate::topology::Blueprint;

/// The links open in this time. The load, and the run's own clock, start after it.
const SET_UP: Duration = Duration::from_secs(1);

/// How often the clients act.
const STEP: Duration = Duration::from_millis(1);

#[derive(Clone, Debug)]
pub struct Scenario {
    pub blueprint: Blueprint,
    pub params: Params,
    pub model: Model,
    pub load: Rate,
    pub tx_bytes: u32,
    /// The whole run, of which the first `warmup` counts for no figure but the timeline.
    pub duration: Duration,
    pub warmup: Duration,
    pub victims: Option<Victims>,
    /// Without it, the victims are down from the start and out of the proposer schedule.
    pub crash_at: Option<Duration>,
    /// Equal shares are the same validators.
    pub slow_proposers: Option<Lateness>,
    pub late_relays: Option<Lateness>,
    pub lines: Lines,
}

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("a simulated node did not start: {0}")]
    Start(#[from] RecoveryError),
    #[error("simulated node {node} halted: {why}")]
    Halted { node: usize, why: String },
}

impl Scenario {
    /// Full load for 30 s, with no faults.
    pub fn new(blueprint: Blueprint) -> Self {
        Self {
            params: blueprint.params(),
            blueprint,
            model: Model::default(),
            load: Rate::Max,
            tx_bytes: 1000,
            duration: Duration::from_secs(30),
            warmup: Duration::from_secs(6),
            victims: None,
            crash_at: None,
            slow_proposers: None,
            late_relays: None,
            lines: Lines::default(),
        }
    }

    /// Names the first flag that is out of range.
    pub fn check(&self) -> Result<(), String> {
        self.params.check()?;
        self.model.check()?;
        let (validators, limit) = (self.blueprint.validators, self.params.consensus.max_tx_bytes);
        for (flag, who) in [
            ("--slow-proposers", self.slow_proposers.map(|lateness| lateness.who)),
            ("--late-relays", self.late_relays.map(|lateness| lateness.who)),
            ("--slow-hosts", self.lines.slow_hosts),
        ] {
            match who {
                Some(Victims::Leader) => {
                    return Err(format!("{flag} takes a share, as in `random:10%`"));
                }
                Some(who) if who.count(validators) == 0 => {
                    return Err(format!(
                        "{flag} picks none of the {validators} validators; raise the share"
                    ));
                }
                _ => {}
            }
        }
        if self.tx_bytes > limit {
            Err(format!("--tx-bytes is over the chain's limit of {limit}"))
        } else if self.warmup >= self.duration {
            Err("--warmup must be shorter than --duration".into())
        } else if self.lines.slow(&self.blueprint).len() >= validators {
            Err("--slow-hosts picks every validator; set model.host_mbit_s instead".into())
        } else if self.crash_at.is_some_and(|at| at >= self.duration) {
            Err("--crash-at must be before the end of --duration".into())
        } else if self.victims.is_some_and(|victims| victims.count(validators) >= validators) {
            Err(format!("--crash leaves none of the {validators} validators running"))
        } else if self.victims.is_some_and(|victims| victims.count(validators) == 0) {
            Err(format!("--crash stops none of the {validators} validators; raise the share"))
        } else {
            Ok(())
        }
    }

    /// How many transactions fill a block.
    pub fn batch(&self) -> u32 {
        let consensus = &self.params.consensus;
        consensus.max_block_txs.min(consensus.max_block_bytes / self.tx_bytes)
    }

    /// `progress` hears the virtual time and the height now and then.
    pub fn run(&self, mut progress: impl FnMut(Duration, u64)) -> Result<RunResult, Failure> {
        let mut world = self.start()?;
        let (mut clients, mut before) = (Clients::new(self), None);
        let mut pending = self.victims.zip(self.crash_at);
        let (mut now, mut dipping) = (Duration::ZERO, false);
        while now < self.duration {
            if now >= self.warmup {
                before.get_or_insert_with(|| Totals::of(&world));
            }
            if let Some((victims, _)) = pending.take_if(|(_, at)| now >= *at) {
                for host in victims.choose(&self.blueprint, crash::next_proposer(&world)) {
                    world.crash(host, Crash::PowerCut);
                }
            }
            if self.lines.dips_at(now) != dipping {
                dipping = !dipping;
                self.lines.set_rates(&mut world, &self.blueprint, self.model.host_mbit_s, dipping);
            }
            clients.act(&mut world, now);
            now = (now + STEP).min(self.duration);
            world.run_until(SET_UP + now);
            if let Some((host, halt)) = world.hooks.halt.take() {
                return Err(Failure::Halted { node: host.0, why: halt.to_string() });
            }
            if now.subsec_millis().is_multiple_of(100) {
                progress(now, world.hooks.height());
            }
        }
        let before = before.unwrap_or_else(|| Totals::of(&world));
        Ok(RunResult { settings: self.settings(), ..figures::of(self, &world, &before) })
    }

    fn start(&self) -> Result<World<Observer>, Failure> {
        let (blueprint, regions) = (&self.blueprint, self.blueprint.regions());
        let absent = self.victims.filter(|_| self.crash_at.is_none());
        let absent = absent.map_or_else(Vec::new, |victims| victims.choose(blueprint, None));
        let mut params = self.params;
        // Suspension would take the absent out of the trees.
        params.membership.suspend &= absent.is_empty();
        let default = Limits::default();
        let mempool_bytes =
            default.mempool_bytes.max(4 * params.consensus.max_block_bytes as usize);
        let host = |keys| HostSpec { keys, limits: Limits { mempool_bytes, ..default } };
        let row = |a: &usize| regions.iter().map(|b| blueprint.rtts.rtt_us(*a, *b)).collect();
        let spec = WorldSpec {
            genesis: Arc::new(Genesis {
                version: GENESIS_VERSION,
                params,
                ..blueprint.mock_genesis()
            }),
            hosts: (0..blueprint.validators as u64).map(host).collect(),
            rtt_us: regions.iter().map(row).collect(),
            model: self.model,
            not_proposing: absent.iter().map(|host| ValidatorIndex(host.0 as u16)).collect(),
            seed: blueprint.seed,
        };
        let mut world = World::new(spec, Observer::new(self));
        self.lines.set_rates(&mut world, blueprint, self.model.host_mbit_s, false);
        for host in (0..blueprint.validators).map(HostId).filter(|host| !absent.contains(host)) {
            world.start(host)?;
        }
        world.run_until(SET_UP);
        Ok(world)
    }

    fn settings(&self) -> Map<String, Value> {
        let mut settings = network_settings(&self.blueprint, &self.params);
        settings.extend(object(json!({
            "batch": self.batch(),
            "load": self.load,
            "tx_bytes": self.tx_bytes,
            "crash": self.victims.map(|victims| victims.to_string()),
            "crash_at_s": self.crash_at.map(|at| at.as_secs_f64()),
            "duration_s": self.duration.as_secs_f64(),
            "warmup_s": self.warmup.as_secs_f64(),
            "model": self.model,
        })));
        if let Some(who) = self.lines.slow_hosts {
            settings.insert("slow_hosts".into(), who.to_string().into());
        }
        if let Some(dip) = &self.lines.dip {
            settings
                .insert("dip_s".into(), json!([dip.start.as_secs_f64(), dip.end.as_secs_f64()]));
        }
        for (who, delay, lateness) in [
            ("slow_proposers", "proposal_delay_s", self.slow_proposers),
            ("late_relays", "relay_delay_s", self.late_relays),
        ] {
            if let Some(lateness) = lateness {
                settings.insert(who.into(), lateness.who.to_string().into());
                settings.insert(delay.into(), lateness.delay.as_secs_f64().into());
            }
        }
        settings
    }
}

fn live_hosts(world: &World<Observer>) -> impl Iterator<Item = HostId> {
    (0..world.host_count()).map(HostId).filter(|host| world.is_up(*host))
}
