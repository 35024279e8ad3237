//! `duet sim`.

use std::fmt::Write;
use std::ops::Range;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::network::NetworkArgs;
use super::params::Setting;
use super::{Usage, parse_duration, print, print_json};
use crate::chain::Params;
use crate::lab::simulation::{Lateness, Lines, Scenario, Victims};
use crate::lab::{DisagreementKind, Progress, Rate, RunResult};
use crate::sim::Model;
use crate::sim::hunt::{LateRelay, SlowProposer};

/// A run keeps its whole chain in memory.
const MAX_DURATION: Duration = Duration::from_secs(3600);

/// A little under all, since blocks commit in bursts at the edges of the measured time.
const CARRIED_SHARE: f64 = 0.95;

/// Simulate a network in virtual time, with the node's own protocol code
#[derive(clap::Args)]
#[command(after_help = "Examples:
  duet sim --validators 100 --profile paper
  duet sim --validators 50 --load 20000 --crash random:10% --json
  duet sim --slow-proposers random:10% --late-relays random:10% --duration 90s --warmup 30s
  duet sim --crash leader --crash-at 10s --set model.host_mbit_s=5000")]
pub struct Args {
    /// The most transactions in a block [default: 10 MB's worth]
    #[arg(long, value_name = "TXS", value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    batch: Option<u32>,
    /// Transactions a second, spread over the live nodes
    #[arg(long, value_name = "N|max", default_value = "max")]
    load: Rate,
    /// The size of each transaction
    #[arg(long, value_name = "BYTES", default_value = "1000", value_parser = super::values::parse_bytes)]
    tx_bytes: u64,
    /// How long a block may spread by its tree alone [default: 3s]
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    tree_timer: Option<Duration>,
    /// Crash nodes. Without --crash-at, `random` and `region` ones are down from the start, and out
    /// of the proposer schedule but in the trees
    #[arg(long, value_name = "random:P%|region:P%|leader")]
    crash: Option<Victims>,
    /// Cut their power at this time, unannounced [default for `leader`: after a third of the run]
    #[arg(long, value_name = "D", value_parser = parse_duration, requires = "crash")]
    crash_at: Option<Duration>,
    /// Make these validators send their own blocks late
    #[arg(long, value_name = "random:P%|region:P%")]
    slow_proposers: Option<Victims>,
    /// How late [default: nine tenths of the first round's timers, which is 9s]
    #[arg(long, value_name = "D", value_parser = parse_duration, requires = "slow_proposers")]
    proposal_delay: Option<Duration>,
    /// Make these validators pass on others' chunks late. The same share as --slow-proposers picks
    /// the same validators
    #[arg(long, value_name = "random:P%|region:P%")]
    late_relays: Option<Victims>,
    /// How late [default: nine tenths of the tree timer, which is 2.7s]
    #[arg(long, value_name = "D", value_parser = parse_duration, requires = "late_relays")]
    relay_delay: Option<Duration>,
    /// Give these hosts a quarter of the others' rate
    #[arg(long, value_name = "random:P%|region:P%")]
    slow_hosts: Option<Victims>,
    /// Halve every host's rate in this time, as in 20s..40s
    #[arg(long, value_name = "D..D", value_parser = parse_span)]
    dip: Option<Range<Duration>>,
    /// Virtual time, warm-up included
    #[arg(long, value_name = "D", default_value = "30s", value_parser = parse_duration)]
    duration: Duration,
    /// The start of the run that no figure counts [default: a fifth of it]
    #[arg(long, value_name = "D", value_parser = humantime::parse_duration)]
    warmup: Option<Duration>,
    /// Change a setting of the genesis or of the model, such as window=8 or model.jitter=0.1
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<Setting>,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    network: NetworkArgs,
}

fn parse_span(text: &str) -> Result<Range<Duration>, &'static str> {
    let parse = |text: &str| humantime::parse_duration(text.trim()).ok();
    let span = text.split_once("..").and_then(|(start, end)| Some(parse(start)?..parse(end)?));
    span.filter(|span| !span.is_empty()).ok_or("write a start and a later end, as in 20s..40s")
}

/// What `--set` reaches.
#[derive(Serialize, Deserialize)]
struct Settable {
    #[serde(flatten)]
    params: Params,
    model: Model,
}

pub fn run(args: Args) -> Result<()> {
    let scenario = args.scenario(Scenario::new(args.network.blueprint(10)?)).map_err(Usage)?;
    let progress = Progress::new(Some(scenario.duration.as_millis() as u64));
    let mut result = scenario.run(|now, height| {
        let message = format!("{:.1} virtual s, height {height}", now.as_secs_f64());
        progress.update(now.as_millis() as u64, message);
    })?;
    if result.agreement == Some(false) {
        result.disagree(DisagreementKind::Fork, "the nodes' chains differ".into());
    }
    let carried = carried_share(scenario.load, &result);
    result.extra.insert("load_carried".into(), carried.map(|share| share >= CARRIED_SHARE).into());
    if result.blocks == Some(0) {
        progress
            .note("note: no block committed after the warm-up; try a longer run or fewer crashes");
    }
    drop(progress);
    if args.json {
        print_json(&result)?
    } else {
        print(summary(scenario.load, &result)?)?
    }
    ensure!(result.agreement == Some(true), "the nodes' chains differ; please report this command");
    Ok(())
}

impl Args {
    fn scenario(&self, defaults: Scenario) -> Result<Scenario, String> {
        if self.duration > MAX_DURATION {
            return Err("--duration must be at most 1h".into());
        }
        if self.proposal_delay.max(self.relay_delay) > Some(MAX_DURATION) {
            return Err("--proposal-delay and --relay-delay must be at most 1h".into());
        }
        let of_leader = (self.crash == Some(Victims::Leader)).then_some(self.duration / 3);
        let mut scenario = Scenario {
            load: self.load,
            tx_bytes: u32::try_from(self.tx_bytes).unwrap_or(u32::MAX),
            duration: self.duration,
            warmup: self.warmup.unwrap_or(self.duration / 5),
            victims: self.crash,
            crash_at: self.crash_at.or(of_leader),
            lines: Lines { slow_hosts: self.slow_hosts, dip: self.dip.clone() },
            ..defaults
        };
        let consensus = &mut scenario.params.consensus;
        if let Some(batch) = self.batch {
            consensus.max_block_txs = batch;
            consensus.max_block_bytes = batch.saturating_mul(scenario.tx_bytes).max(1000);
            consensus.max_tx_bytes = consensus.max_tx_bytes.min(consensus.max_block_bytes);
            scenario.params.check().map_err(|why| format!("--batch times --tx-bytes: {why}"))?;
        }
        if let Some(timer) = self.tree_timer {
            scenario.params.consensus.tree_timer_ms =
                timer.as_millis().try_into().unwrap_or(u32::MAX);
        }
        let mut all = Settable { params: scenario.params, model: scenario.model };
        self.set.iter().try_for_each(|setting| setting.apply(&mut all)).map_err(|usage| usage.0)?;
        (scenario.params, scenario.model) = (all.params, all.model);
        let consensus = &scenario.params.consensus;
        let lateness = |who: Option<Victims>, delay: Option<Duration>, worst| {
            who.map(|who| Lateness { who, delay: delay.unwrap_or(worst) })
        };
        scenario.slow_proposers = lateness(
            self.slow_proposers,
            self.proposal_delay,
            SlowProposer::worst_delay(consensus),
        );
        scenario.late_relays =
            lateness(self.late_relays, self.relay_delay, LateRelay::worst_delay(consensus));
        scenario.check().map(|()| scenario)
    }
}

/// How much of a fixed load was committed.
fn carried_share(load: Rate, result: &RunResult) -> Option<f64> {
    let Rate::PerSecond(offered) = load else { return None };
    Some(result.tps? / offered as f64)
}

fn offered(load: Rate, result: &RunResult) -> String {
    match (load, carried_share(load, result)) {
        (Rate::PerSecond(tps), Some(share)) if share < CARRIED_SHARE => format!(
            "{tps} tps, NOT CARRIED: {:.0}% of it committed, so client latency grows with the run",
            100.0 * share
        ),
        (Rate::PerSecond(tps), _) => format!("{tps} tps, carried"),
        (Rate::Max, _) => "as much as the nodes take".into(),
    }
}

/// The load and the common summary, then what only a simulation knows.
fn summary(load: Rate, result: &RunResult) -> Result<String> {
    let extra = |key: &str| result.extra.get(key).unwrap_or(&Value::Null);
    let number = |value: &Value| value.as_f64().unwrap_or(0.0);
    let list = |key, describe: &dyn Fn(&Value) -> String| {
        let entries = extra(key).as_object().into_iter().flatten();
        let parts = entries
            .map(|(name, value)| format!("{} {}", name.replace("_shard", ""), describe(value)));
        parts.collect::<Vec<_>>().join(", ")
    };
    let percent = |value: &Value| 100.0 * number(value);
    let rows = [
        (
            "ms after header",
            list("stage_latency_ms", &|stage| format!("{:.0}", number(&stage["mean"]))),
        ),
        ("MB/s sent", list("sent_per_node", &|kind| format!("{:.2}", number(&kind["mb_per_s"])))),
        (
            "% busy, mean/max",
            list("utilisation", &|part| {
                format!("{:.0}/{:.0}", percent(&part["mean"]), percent(&part["max"]))
            }),
        ),
        (
            "each node",
            format!(
                "{:.1} signature checks and {:.2} pushes a height, {:.1}% of bytes by repair, {:.0} failed rounds",
                number(extra("signature_checks_per_node_height")),
                number(extra("pushes_per_node_height")),
                percent(extra("repaired_share")),
                number(extra("failed_rounds")),
            ),
        ),
        ("digest", format!("{:.16}", extra("digest").as_str().unwrap_or_default())),
    ];
    let mut text = format!("{:<17}{}\n{result}", "offered load", offered(load, result));
    for (name, row) in rows {
        write!(text, "\n{name:<17}{row}")?;
    }
    Ok(text)
}
