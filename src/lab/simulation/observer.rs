//! The hooks of a run. They take its samples, and pass each message by the slow validators.

use std::collections::BTreeMap;
use std::time::Duration;

use super::slow::SlowValidators;
use super::{SET_UP, Scenario};
use crate::chain::{BatchId, Header};
use crate::lab::Latencies;
use crate::protocol::{Action, Executed, Halt, Message, Notice, StorageAction};
use crate::sim::{Committed, Hooks, HostId, Outbox};

/// Samples count from the end of the warm-up, but for the timeline.
pub struct Observer {
    from: Duration,
    regions: Vec<usize>,
    slow: SlowValidators,
    /// Accepted batches that no node has executed yet.
    pending: BTreeMap<BatchId, Submission>,
    /// At each height, the batches that it executes for the first time.
    firsts: Vec<Vec<Submission>>,
    pub hosts: Vec<HostSamples>,
    /// From proposal to commit, by region.
    pub latency: Vec<Latencies>,
    pub client_latency: Latencies,
    /// In the order of [`crate::protocol::Stage`].
    pub stages: [Latencies; 3],
    pub depths: Vec<u64>,
    pub max_block_bytes: u32,
    pub disconnects: u64,
    /// Who made the latest fresh block.
    pub proposer: Option<HostId>,
    pub halt: Option<(HostId, Halt)>,
}

#[derive(Clone, Copy)]
struct Submission {
    host: HostId,
    txs: u32,
    due: Duration,
}

#[derive(Clone, Default)]
pub struct HostSamples {
    outstanding_txs: u64,
    pub txs: u64,
    pub blocks: u64,
    pub failed_rounds: u64,
    pub pushes: u64,
    /// Transactions executed in each second of the run.
    pub timeline: Vec<u64>,
}

fn micros(span: Duration) -> u64 {
    span.as_micros() as u64
}

impl Observer {
    pub fn new(scenario: &Scenario) -> Self {
        let timeline = vec![0; scenario.duration.as_secs() as usize];
        Self {
            from: SET_UP + scenario.warmup,
            regions: scenario.blueprint.regions(),
            slow: SlowValidators::new(
                &scenario.blueprint,
                scenario.slow_proposers,
                scenario.late_relays,
            ),
            pending: BTreeMap::new(),
            firsts: Vec::new(),
            hosts: vec![
                HostSamples { timeline, ..Default::default() };
                scenario.blueprint.validators
            ],
            latency: vec![Latencies::default(); scenario.blueprint.rtts.names().len()],
            client_latency: Latencies::default(),
            stages: Default::default(),
            depths: Vec::new(),
            max_block_bytes: 0,
            disconnects: 0,
            proposer: None,
            halt: None,
        }
    }

    /// The highest that any node has executed.
    pub fn height(&self) -> u64 {
        self.firsts.len() as u64
    }

    pub fn expect(&mut self, host: HostId, batch: BatchId, txs: u32, due: Duration) {
        self.hosts[host.0].outstanding_txs += u64::from(txs);
        self.pending.insert(batch, Submission { host, txs, due });
    }

    /// What `host` has accepted and not yet executed.
    pub fn outstanding_txs(&self, host: HostId) -> u64 {
        self.hosts[host.0].outstanding_txs
    }

    /// The genesis is at Unix time zero, so a block's time is that of the world.
    fn on_commit(&mut self, now: Duration, host: HostId, header: &Header) {
        let took = now.saturating_sub(Duration::from_millis(header.time_ms));
        self.latency[self.regions[host.0]].record_us(micros(took), 1);
        self.max_block_bytes = self.max_block_bytes.max(header.body_bytes);
        self.hosts[host.0].blocks += 1;
    }
}

impl Hooks for Observer {
    fn on_action(&mut self, now: Duration, host: HostId, action: &Action) {
        if let Action::Notice(Notice::Proposed { .. }) = action {
            self.proposer = Some(host);
        }
        match action {
            Action::Halt(halt) => self.halt = Some((host, halt.clone())),
            _ if now < self.from => {}
            Action::Storage(StorageAction::Commit { header, .. }) => {
                self.on_commit(now, host, header)
            }
            Action::Disconnect { .. } => self.disconnects += 1,
            Action::Notice(Notice::Proposed { depth, .. }) => self.depths.push(*depth),
            Action::Notice(Notice::RoundFailed { .. }) => self.hosts[host.0].failed_rounds += 1,
            Action::Notice(Notice::Pushed { peers, .. }) => {
                self.hosts[host.0].pushes += *peers as u64
            }
            Action::Notice(Notice::Stage { stage, took }) => {
                self.stages[*stage as usize].record_us(micros(*took), 1)
            }
            _ => {}
        }
    }

    fn on_send(
        &mut self,
        from: HostId,
        to: HostId,
        message: Message,
        outbox: &mut Outbox,
    ) -> Option<Message> {
        self.slow.hold(from, to, message, outbox)
    }

    fn on_oversized_frame(&mut self, now: Duration, _: HostId, _: HostId, _: usize) {
        self.disconnects += u64::from(now >= self.from);
    }

    fn on_executed(&mut self, now: Duration, host: HostId, block: &Committed, _: &Executed) {
        let at = block.header.height.0 as usize - 1;
        if at == self.firsts.len() {
            let ids = block.body.batch_ids().iter();
            self.firsts.push(ids.filter_map(|id| self.pending.remove(id)).collect());
        }
        let (samples, counts) = (&mut self.hosts[host.0], now >= self.from);
        let mut txs = 0;
        for submission in &self.firsts[at] {
            txs += u64::from(submission.txs);
            if submission.host == host {
                samples.outstanding_txs -= u64::from(submission.txs);
                let weight = if counts { submission.txs.into() } else { 0 };
                self.client_latency.record_us(micros(now.saturating_sub(submission.due)), weight);
            }
        }
        samples.txs += if counts { txs } else { 0 };
        let second = now.saturating_sub(SET_UP).as_secs() as usize;
        if let Some(total) = samples.timeline.get_mut(second) {
            *total += txs;
        }
    }
}
