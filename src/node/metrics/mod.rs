//! Prometheus metrics. What is counted as it happens lives here; the rest is read at each scrape.

mod process;
mod scrape;

use std::time::SystemTime;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};

use super::storage::ExecutedBlock;
use crate::protocol::{Lane, Notice, Stage};
pub use scrape::{render, render_while_joining};

pub const METRICS_CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

type Label = [(&'static str, &'static str); 1];

const STAGES: [&str; 5] = ["received", "prevoted", "committed", "synced", "executed"];

pub struct Metrics {
    pub accepted_txs: Counter,
    pub refused_peer_txs: Counter,
    pub abandoned_txs: Counter,
    executed_txs: Counter,
    executed_bytes: Counter,
    duplicate_txs: Counter,
    failed_rounds: Counter,
    pushes: Counter,
    equivocations: Counter,
    signing_stopped: Gauge,
    last_block_time_ms: Gauge,
    proposal_depth: Histogram,
    block_size: Histogram,
    commit_latency: Histogram,
    stages: Family<Label, Histogram, fn() -> Histogram>,
}

/// From a millisecond to half a minute.
fn seconds() -> Histogram {
    Histogram::new(exponential_buckets(0.001, 2.0, 16))
}

impl Default for Metrics {
    fn default() -> Self {
        let stages = Family::new_with_constructor(seconds as fn() -> Histogram);
        for stage in STAGES {
            drop(stages.get_or_create(&[("stage", stage)]));
        }
        Self {
            accepted_txs: Counter::default(),
            refused_peer_txs: Counter::default(),
            abandoned_txs: Counter::default(),
            executed_txs: Counter::default(),
            executed_bytes: Counter::default(),
            duplicate_txs: Counter::default(),
            failed_rounds: Counter::default(),
            pushes: Counter::default(),
            equivocations: Counter::default(),
            signing_stopped: Gauge::default(),
            last_block_time_ms: Gauge::default(),
            proposal_depth: Histogram::new(exponential_buckets(1.0, 2.0, 7)),
            block_size: Histogram::new(exponential_buckets(1000.0, 4.0, 9)),
            commit_latency: seconds(),
            stages,
        }
    }
}

impl Metrics {
    pub fn observe_notice(&self, notice: &Notice) {
        match *notice {
            Notice::Proposed { depth, .. } => self.proposal_depth.observe(depth as f64),
            Notice::RoundFailed { .. } => drop(self.failed_rounds.inc()),
            Notice::Pushed { peers, .. } => drop(self.pushes.inc_by(peers as u64)),
            Notice::Equivocation { .. } => drop(self.equivocations.inc()),
            Notice::KeyInUseElsewhere { .. } => drop(self.signing_stopped.set(1)),

            Notice::Stage { stage, took } => {
                let name = match stage {
                    Stage::Received => "received",
                    Stage::Prevoted => "prevoted",
                    Stage::Committed => "committed",
                };
                self.observe_stage(name, took);
            }
            Notice::SigningPaused { .. } | Notice::Diverged { .. } | Notice::NewRules { .. } => {}
        }
    }

    pub fn observe_block(&self, block: &ExecutedBlock) {
        let (header, duplicates) = (&block.header, block.results.duplicates());
        self.executed_txs.inc_by((header.tx_count - duplicates).into());
        self.duplicate_txs.inc_by(duplicates.into());
        self.executed_bytes.inc_by(header.tx_bytes.into());
        self.block_size.observe(header.body_bytes.into());
        self.last_block_time_ms.set(header.time_ms as i64);
        let between = |from, to: SystemTime| to.duration_since(from).unwrap_or_default();
        let committed_s = between(SystemTime::UNIX_EPOCH, block.committed_at).as_secs_f64();
        self.commit_latency.observe((committed_s - header.time_ms as f64 / 1e3).max(0.0));
        let after_commit = between(block.committed_at, block.executed_at);
        self.observe_stage("synced", after_commit.saturating_sub(block.execution));
        self.observe_stage("executed", block.execution);
    }

    fn observe_stage(&self, stage: &'static str, took: std::time::Duration) {
        self.stages.get_or_create(&[("stage", stage)]).observe(took.as_secs_f64());
    }
}

pub struct LinkMetrics {
    pub dropped: Counter,
    sent: [Counter; 2],
    received: [Counter; 2],
    pub closes: Family<Label, Counter>,
    pub refusals: Family<Label, Counter>,
}

impl Default for LinkMetrics {
    /// The commonest labels exist from the start, so that a rate shows their first increase.
    fn default() -> Self {
        let zeroed = |reasons: &[&'static str]| {
            let family = Family::<Label, Counter>::default();
            reasons.iter().for_each(|reason| drop(family.get_or_create(&[("reason", reason)])));
            family
        };
        Self {
            dropped: Counter::default(),
            sent: Default::default(),
            received: Default::default(),
            closes: zeroed(&["lost", "offence", "unresponsive", "replaced"]),
            refusals: zeroed(&["handshake", "chain", "full", "backed_off"]),
        }
    }
}

impl LinkMetrics {
    pub fn sent(&self, lane: Lane) -> &Counter {
        &self.sent[lane as usize]
    }

    pub fn received(&self, lane: Lane) -> &Counter {
        &self.received[lane as usize]
    }

    pub fn count_close(&self, reason: &'static str) {
        self.closes.get_or_create(&[("reason", reason)]).inc();
    }

    /// `None` stands for a connection that did not get as far as a hello.
    pub fn count_refusal(&self, reason: Option<&'static str>) {
        self.refusals.get_or_create(&[("reason", reason.unwrap_or("handshake"))]).inc();
    }
}
