//! The load: clients beside every live node.

use std::time::Duration;

use super::observer::Observer;
use super::{SET_UP, STEP, Scenario};
use crate::lab::Rate;
use crate::protocol::batch_limits;
use crate::sim::{HostId, World};

pub struct Clients {
    rate: Rate,
    tx_bytes: usize,
    /// The most transactions in a batch. A whole number of such batches about fills a block.
    batch_txs: u32,
    submitted: u64,
    next_host: usize,
    /// Under full load: how many transactions each node is kept holding, how many a client can
    /// upload in a step, and how many it has saved up for.
    backlog_txs: u64,
    upload_txs: f64,
    credit_txs: Vec<f64>,
}

impl Clients {
    pub fn new(scenario: &Scenario) -> Self {
        let (consensus, hosts) = (&scenario.params.consensus, scenario.blueprint.validators);
        let (block_txs, tx_bytes) = (scenario.batch(), scenario.tx_bytes as usize);
        let (most_bytes, most_txs) = batch_limits(consensus);
        let most_txs = (most_bytes / tx_bytes).clamp(1, most_txs) as u32;
        // Twice a node's share of what the network could ever commit, and some more.
        let share = (2.0 / hosts as f64 + 0.1).min(1.0);
        let link_bytes = scenario.model.host_mbit_s * 125_000.0 * STEP.as_secs_f64();
        Self {
            rate: scenario.load,
            tx_bytes,
            batch_txs: block_txs / block_txs.div_ceil(most_txs),
            submitted: 0,
            next_host: 0,
            backlog_txs: u64::from(block_txs)
                * u64::from(2 + consensus.window.div_ceil(hosts as u32)),
            upload_txs: share * link_bytes / tx_bytes as f64,
            credit_txs: vec![0.0; hosts],
        }
    }

    pub fn act(&mut self, world: &mut World<Observer>, now: Duration) {
        match self.rate {
            Rate::PerSecond(rate) => self.keep_schedule(world, now, rate as f64),
            Rate::Max => self.keep_full(world, now),
        }
    }

    /// What has come due goes to the nodes in turn. What a node refuses stays due.
    fn keep_schedule(&mut self, world: &mut World<Observer>, now: Duration, rate: f64) {
        let due = (rate * now.as_secs_f64()) as u64;
        while self.submitted < due {
            let hosts = world.host_count();
            let mut turns = (1..=hosts).map(|step| HostId((self.next_host + step) % hosts));
            let Some(host) = turns.find(|host| world.is_up(*host)) else { return };
            self.next_host = host.0;
            let txs = (due - self.submitted).min(self.batch_txs.into());
            let scheduled =
                Duration::from_secs_f64((self.submitted as f64 + txs as f64 / 2.0) / rate);
            if !self.submit(world, host, txs as u32, scheduled) {
                return;
            }
            self.submitted += txs;
        }
    }

    fn keep_full(&mut self, world: &mut World<Observer>, now: Duration) {
        let batch_txs = f64::from(self.batch_txs);
        for host in (0..world.host_count()).map(HostId) {
            let mut credit = self.credit_txs[host.0].min(batch_txs) + self.upload_txs;
            while credit >= batch_txs
                && world.hooks.outstanding_txs(host) < self.backlog_txs
                && world.replica(host).is_some_and(|replica| !replica.has_backlog())
            {
                credit -= batch_txs;
                self.submit(world, host, self.batch_txs, now);
            }
            self.credit_txs[host.0] = credit;
        }
    }

    fn submit(&self, world: &mut World<Observer>, host: HostId, txs: u32, due: Duration) -> bool {
        let batch = world.new_batch(txs, txs as usize * self.tx_bytes);
        let id = batch.id();
        let accepted = world.submit(host, batch).is_ok();
        if accepted {
            world.hooks.expect(host, id, txs, SET_UP + due);
        }
        accepted
    }
}
