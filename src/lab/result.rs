//! The result of a run: the JSON that `devnet`, `load` and `sim` write, and `report` reads.

use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::{Latencies, Percentiles};
use crate::chain::Params;
use crate::topology::Blueprint;

pub const RESULT_VERSION: u32 = 1;

/// What a command cannot know is `None`, and null in JSON.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RunResult {
    pub version: u32,
    /// The subcommand that made it.
    pub command: String,
    pub simulated: bool,
    /// Distinct transactions committed and executed per second, after warm-up.
    pub tps: Option<f64>,
    pub mb_per_s: Option<f64>,
    /// From proposal to commit, over nodes and blocks.
    pub latency_ms: Option<Percentiles>,
    /// From a transaction's scheduled submission to its commit.
    pub client_latency_ms: Option<Percentiles>,
    pub blocks: Option<u64>,
    pub max_block_bytes: Option<u64>,
    pub pipeline_depth: Option<f64>,
    /// Block bytes received per node, over block bytes committed.
    pub copies_per_node: Option<f64>,
    /// Whether all live nodes held the same chain at the end.
    pub agreement: Option<bool>,
    /// Why `agreement` is false.
    #[serde(default)]
    pub disagreement: Option<Disagreement>,
    /// All that is needed to repeat the run.
    pub settings: Map<String, Value>,
    /// Keys that only some commands write.
    #[serde(flatten)]
    pub extra: Map<String, Value>,
    #[serde(default)]
    pub histograms: Histograms,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Disagreement {
    pub kind: DisagreementKind,
    pub detail: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DisagreementKind {
    /// Two nodes hold different blocks at one height.
    Fork,
    /// A node holds the same blocks as the others, but not all of them.
    Laggard,
    /// A node runs, but could not be asked.
    Silent,
}

/// The samples behind the percentiles.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Histograms {
    pub latency_us: Option<Latencies>,
    pub client_latency_us: Option<Latencies>,
}

/// The entries of a `json!` object.
pub fn object(value: Value) -> Map<String, Value> {
    match value {
        Value::Object(map) => map,
        _ => Map::new(),
    }
}

/// The settings that describe a network. `params` has the last word, as `--set` may have changed it.
pub fn network_settings(blueprint: &Blueprint, params: &Params) -> Map<String, Value> {
    let mut settings = object(json!(blueprint));
    settings.extend(object(json!({
        "degree": blueprint.degree(),
        "dissemination": params.topology.dissemination,
        "ring": params.topology.ring,
        "tree_timer_ms": params.consensus.tree_timer_ms,
        "params": params,
    })));
    settings
}

impl RunResult {
    pub fn new(command: &str, simulated: bool) -> Self {
        Self { version: RESULT_VERSION, command: command.into(), simulated, ..Self::default() }
    }

    /// The first reason stays.
    pub fn disagree(&mut self, kind: DisagreementKind, detail: String) {
        self.agreement = Some(false);
        self.disagreement.get_or_insert(Disagreement { kind, detail });
    }

    pub fn set_latency(&mut self, samples: Latencies) {
        self.latency_ms = samples.percentiles();
        self.histograms.latency_us = self.latency_ms.and(Some(samples));
    }

    pub fn set_client_latency(&mut self, samples: Latencies) {
        self.client_latency_ms = samples.percentiles();
        self.histograms.client_latency_us = self.client_latency_ms.and(Some(samples));
    }
}

/// The summary for people: a line for each figure that is known.
impl fmt::Display for RunResult {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let label = if self.simulated { " (simulated)" } else { "" };
        let throughput = self.tps.zip(self.mb_per_s);
        let blocks = self.blocks.zip(self.max_block_bytes);
        let verdict = |same| match &self.disagreement {
            _ if same => "all live nodes hold the same chain".into(),
            Some(Disagreement { kind: DisagreementKind::Fork, detail }) => {
                format!("NO, a fork: {detail}")
            }
            Some(Disagreement { detail, .. }) => {
                format!("not confirmed, though no fork was seen: {detail}")
            }
            None => "NO".into(),
        };
        let rows = [
            (
                "throughput",
                throughput.map(|(tps, mb)| format!("{tps:.0} tps, {mb:.1} MB/s{label}")),
            ),
            ("block latency", self.latency_ms.map(|latency| latency.to_string())),
            ("client latency", self.client_latency_ms.map(|latency| latency.to_string())),
            ("blocks", blocks.map(|(n, max)| format!("{n}, up to {:.2} MB", max as f64 / 1e6))),
            ("pipeline depth", self.pipeline_depth.map(|depth| format!("{depth:.2}"))),
            ("copies per node", self.copies_per_node.map(|copies| format!("{copies:.2}"))),
            ("agreement", self.agreement.map(verdict)),
        ];
        let known =
            rows.into_iter().filter_map(|(name, text)| Some(format!("{name:<17}{}", text?)));
        f.write_str(&known.collect::<Vec<_>>().join("\n"))
    }
}
