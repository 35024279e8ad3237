//! Turns a run's samples into its result. Figures are means over the nodes that live to the end,
//! but for slow hosts, which may fall behind.

use serde_json::{Map, Value, json};

use super::observer::{HostSamples, Observer};
use super::{Scenario, crash, live_hosts, object};
use crate::lab::{Latencies, RunResult};
use crate::protocol::Counters;
use crate::sim::{HostId, Traffic, Usage, World};

/// The running totals at one moment.
pub struct Totals {
    traffic: Traffic,
    hosts: Vec<(Usage, Counters)>,
}

impl Totals {
    pub fn of(world: &World<Observer>) -> Self {
        let counters = |host| world.snapshot(host).map(|seen| seen.counters).unwrap_or_default();
        let hosts = (0..world.host_count()).map(HostId);
        Self {
            traffic: world.traffic(),
            hosts: hosts.map(|host| (world.usage(host), counters(host))).collect(),
        }
    }
}

/// The part of a run after its warm-up.
struct Window<'a> {
    world: &'a World<Observer>,
    live: Vec<HostId>,
    before: &'a Totals,
    after: Totals,
    seconds: f64,
}

fn rounded(figure: f64) -> f64 {
    (figure * 1000.0).round() / 1000.0
}

fn ratio(part: f64, whole: f64) -> Option<f64> {
    (whole > 0.0).then(|| rounded(part / whole))
}

pub fn of(scenario: &Scenario, world: &World<Observer>, before: &Totals) -> RunResult {
    let seconds = (scenario.duration - scenario.warmup).as_secs_f64();
    let slow = scenario.lines.slow(&scenario.blueprint);
    let live = live_hosts(world).filter(|host| !slow.contains(host)).collect();
    let window = Window { world, live, before, after: Totals::of(world), seconds };
    let (observer, tps) = (&world.hooks, window.mean(|samples| samples.txs) / seconds);
    let mut result = RunResult {
        tps: Some(rounded(tps)),
        mb_per_s: Some(rounded(tps * f64::from(scenario.tx_bytes) / 1e6)),
        blocks: Some(window.mean(|samples| samples.blocks).round() as u64),
        max_block_bytes: Some(observer.max_block_bytes.into()),
        pipeline_depth: ratio(
            observer.depths.iter().sum::<u64>() as f64,
            observer.depths.len() as f64,
        ),
        copies_per_node: window.copies(),
        agreement: Some(window.agree()),
        extra: window.details(scenario),
        ..RunResult::new("sim", true)
    };
    let mut latency = Latencies::default();
    observer.latency.iter().for_each(|region| latency.merge(region));
    result.set_latency(latency);
    result.set_client_latency(observer.client_latency.clone());
    result
}

impl Window<'_> {
    fn mean(&self, figure: impl Fn(&HostSamples) -> u64) -> f64 {
        let figures = self.live.iter().map(|host| figure(&self.world.hooks.hosts[host.0]));
        figures.sum::<u64>() as f64 / self.live.len() as f64
    }

    /// How much a counter has grown, over all live nodes.
    fn grown(&self, counter: impl Fn(&Counters) -> u64) -> f64 {
        let at = |totals: &Totals, host: &HostId| counter(&totals.hosts[host.0].1);
        self.live.iter().map(|host| at(&self.after, host) - at(self.before, host)).sum::<u64>()
            as f64
    }

    fn copies(&self) -> Option<f64> {
        ratio(self.grown(|c| c.chunk_bytes), self.grown(|c| c.committed_bytes))
    }

    /// Each block names its parent, so it is enough that each chain's tip is in the longest.
    fn agree(&self) -> bool {
        let chains = || live_hosts(self.world).map(|host| self.world.chain(host));
        let longest = chains().max_by_key(|chain| chain.len()).unwrap_or_default();
        chains().all(|chain| {
            chain.last().is_none_or(|tip| tip.header.id() == longest[chain.len() - 1].header.id())
        })
    }

    fn details(&self, scenario: &Scenario) -> Map<String, Value> {
        let (observer, nodes) = (&self.world.hooks, self.live.len() as f64);
        let node_heights = nodes * self.mean(|samples| samples.blocks);
        let [received, prevoted, committed] =
            observer.stages.each_ref().map(Latencies::percentiles);
        let regions = scenario.blueprint.rtts.names().iter().zip(&observer.latency);
        let regions = regions
            .filter_map(|(name, samples)| Some((name.clone(), json!(samples.percentiles()?))));
        let seconds = 0..scenario.duration.as_secs() as usize;
        let timeline = seconds.map(|second| self.mean(|samples| samples.timeline[second]).round());
        let (repaired, by_tree) = (self.grown(|c| c.repair_bytes), self.grown(|c| c.tree_bytes));
        object(json!({
            "stage_latency_ms": { "received": received, "prevoted": prevoted, "committed": committed },
            "region_latency_ms": regions.collect::<Map<_, _>>(),
            "signature_checks_per_node_height": ratio(self.grown(|c| c.signature_checks), node_heights),
            "pushes_per_node_height": ratio(nodes * self.mean(|samples| samples.pushes), node_heights),
            "repaired_share": ratio(repaired, repaired + by_tree),
            "failed_rounds": self.mean(|samples| samples.failed_rounds),
            "disconnects": observer.disconnects,
            "dropped_messages": self.after.traffic.dropped - self.before.traffic.dropped,
            "sent_per_node": self.sent(),
            "utilisation": self.utilisation(),
            "tree_coverage": scenario.victims.map(|_| self.tree_coverage()),
            "slow_host_indexes": scenario.lines.slow(&scenario.blueprint).iter().map(|host| host.0).collect::<Vec<_>>(),
        "timeline_tps": timeline.collect::<Vec<_>>(),
            "digest": self.world.digest(),
        }))
    }

    fn sent(&self) -> Map<String, Value> {
        let (before, after) = (&self.before.traffic, &self.after.traffic);
        let rate = |count: u64| count as f64 / self.seconds / self.live.len() as f64;
        let kind = |(at, name): (usize, &str)| {
            let figures = json!({
                "mb_per_s": rounded(rate(after.wire_bytes[at] - before.wire_bytes[at]) / 1e6),
                "messages_per_s": rate(after.messages[at] - before.messages[at]).round(),
            });
            (name.into(), figures)
        };
        Traffic::KINDS.into_iter().enumerate().map(kind).collect()
    }

    fn utilisation(&self) -> Map<String, Value> {
        let part = |(at, name): (usize, &str)| {
            let busy = |totals: &Totals, host: &HostId| totals.hosts[host.0].0.0[at];
            let shares = self.live.iter().map(|host| {
                busy(&self.after, host).saturating_sub(busy(self.before, host)).as_secs_f64()
                    / self.seconds
            });
            let mean = shares.clone().sum::<f64>() / self.live.len() as f64;
            (
                name.into(),
                json!({ "mean": rounded(mean), "max": rounded(shares.fold(0.0, f64::max)) }),
            )
        };
        Usage::PARTS.into_iter().enumerate().map(part).collect()
    }

    fn tree_coverage(&self) -> Vec<f64> {
        let snapshot = self.live.first().and_then(|host| self.world.snapshot(*host));
        let coverage = snapshot.map(|snapshot| {
            crash::tree_coverage(&snapshot.plan, |index| self.world.is_up(HostId(index.get())))
        });
        coverage.into_iter().flatten().map(rounded).collect()
    }
}
