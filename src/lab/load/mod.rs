//! Offering load to a running network, and measuring what it commits.
//!
//! The generator is open-loop: at a fixed rate, the timetable never waits for the network. All its
//! times are on its own clock, but for the latency of blocks, which compares the nodes' clocks.

mod account;
mod timetable;
mod watch;
mod workers;
mod workload;

use std::fmt;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use serde_json::json;

use super::{Client, DisagreementKind, Interrupt, Progress, Rate, RunResult};
use account::{Account, Totals};
use timetable::Timetable;
use watch::{Agreement, Watch};
use workers::{Shared, State};
use workload::Workload;
pub use workload::{MAX_KEYS, MIN_TX_BYTES};

const TICK: Duration = Duration::from_millis(100);
const MAX_REQUEST_BYTES: u64 = 1_000_000;
const MAX_DEFAULT_WARM_UP: Duration = Duration::from_secs(5);
/// The end of a run that has no duration.
const CENTURY: Duration = Duration::from_secs(100 * 365 * 24 * 3600);
/// How long the end of a run waits without any sign of progress. A failed round takes less.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug)]
pub struct Load {
    /// `None` to watch the chain only.
    pub rate: Option<Rate>,
    /// `None` to run until interrupted.
    pub duration: Option<Duration>,
    pub warmup: Option<Duration>,
    pub tx_bytes: u64,
    pub keys: u64,
    /// To each node.
    pub connections: u16,
}

pub struct Outcome {
    /// The nodes that did not answer at the end, and so were not compared.
    pub silent: Vec<usize>,
    pub result: RunResult,
    totals: Option<Totals>,
    /// Why the run counts as failed, although it has figures.
    pub failure: Option<anyhow::Error>,
}

/// Called on every tick, with the line to write notes above. An error ends the run.
pub type Tick<'a> = &'a mut dyn FnMut(&Progress) -> Result<()>;

struct Run<'a> {
    load: Load,
    nodes: &'a [Client],
    shared: Arc<Shared>,
    interrupt: &'a Interrupt,
    progress: Progress,
}

impl Load {
    fn warmup(&self) -> Duration {
        self.warmup.unwrap_or((self.duration.unwrap_or(CENTURY) / 5).min(MAX_DEFAULT_WARM_UP))
    }

    pub fn run(self, nodes: &[Client], interrupt: &Interrupt, tick: Tick) -> Result<Outcome> {
        let run = Run::start(self, nodes, interrupt)?;
        run.measure(tick)?;
        run.drain();
        let agreement = run.compare();
        tick(&run.progress)?;
        Ok(run.outcome(agreement))
    }
}

impl<'a> Run<'a> {
    fn start(load: Load, nodes: &'a [Client], interrupt: &'a Interrupt) -> Result<Self> {
        let mut feeds: Vec<_> = nodes.iter().map(|node| node.feed(None, Duration::ZERO)).collect();
        if feeds.iter().all(Result::is_err) {
            feeds.pop().transpose()?;
        }
        let window = load.warmup()..load.duration.unwrap_or(CENTURY);
        let request_txs = (MAX_REQUEST_BYTES / load.tx_bytes).max(1);
        let state = Mutex::new(State {
            timetable: load.rate.map(|rate| Timetable::new(rate, window.end, request_txs)),
            account: Account::new(window.clone()),
            watch: Watch::new(nodes.len(), window),
            open_requests: 0,
            fatal: None,
        });
        let shared = Arc::new(Shared { started: Instant::now(), over: false.into(), state });
        let progress = Progress::new(load.duration.map(|duration| duration.as_millis() as u64));
        let run = Self { load, nodes, shared, interrupt, progress };
        let workload = Workload {
            tx_bytes: load.tx_bytes as usize,
            keys: load.keys,
            nonce: getrandom::u64()?,
        };
        for (node, feed) in feeds.into_iter().enumerate() {
            match &feed {
                Ok(feed) => run.shared.state().watch.on_feed(Duration::ZERO, node, feed),
                Err(error) => run.progress.note(format!("warning: {error}")),
            }
            let from = feed.ok().map(|feed| feed.next);
            run.spawn(node, move |shared, client| shared.follow(node, client, from))?;
            for rate in (0..load.connections).filter_map(|_| load.rate) {
                run.spawn(node, move |shared, client| shared.send(node, client, workload, rate))?;
            }
        }
        Ok(run)
    }

    /// Workers are never joined: one that waits for a frozen node must not hold up the result.
    fn spawn(
        &self,
        node: usize,
        work: impl FnOnce(&Shared, &Client) + Send + 'static,
    ) -> Result<()> {
        let (shared, client) = (Arc::clone(&self.shared), self.nodes[node].clone());
        thread::Builder::new().name("duet-load".into()).spawn(move || work(&shared, &client))?;
        Ok(())
    }

    fn measure(&self, tick: Tick) -> Result<()> {
        let end = self.load.duration.unwrap_or(CENTURY);
        let (mut sampled_at, mut sampled_txs, mut tps) = (Duration::ZERO, 0, 0.0);
        while self.shared.started.elapsed() < end && !self.interrupt.is_raised() {
            thread::sleep(TICK);
            tick(&self.progress)?;
            let (now, state) = (self.shared.started.elapsed(), self.shared.state());
            if let Some(reason) = &state.fatal {
                bail!("{reason}");
            }
            let (watch, span_s) = (&state.watch, (now - sampled_at).as_secs_f64());
            if span_s >= 2.0 || sampled_txs == 0 {
                tps = (watch.txs - sampled_txs) as f64 / span_s;
                (sampled_at, sampled_txs) = (now, watch.txs);
            }
            let (height, up, all) = (watch.height, watch.reachable(), self.nodes.len());
            let mut line = format!("height {height}, {tps:.0} tps, {up}/{all} nodes up");
            if state.account.totals.refused > 0 {
                line += &format!(", {} refused", state.account.totals.refused);
            }
            drop(state);
            self.progress.update(now.as_millis() as u64, line);
        }
        let (end, mut state) = (end.min(self.shared.started.elapsed()), self.shared.state());
        (state.account.window.end, state.watch.window.end) = (end, end);
        state.timetable.iter_mut().for_each(|timetable| timetable.end_at(end));
        Ok(())
    }

    /// Waits for the slowest transactions, since leaving them out would flatter the latency.
    fn drain(&self) {
        let (mut committed, mut since) = (0, Instant::now());
        while since.elapsed() < PATIENCE && !self.interrupt.is_raised() {
            let state = self.shared.state();
            if state.open_requests == 0 && !state.account.awaits_commits() {
                return;
            }
            let Totals { committed: now_committed, unconfirmed, .. } = state.account.totals;
            drop(state);
            if std::mem::replace(&mut committed, now_committed) != now_committed {
                since = Instant::now();
            }
            self.progress.update(u64::MAX, format!("waiting for {unconfirmed} transactions"));
            thread::sleep(TICK);
        }
    }

    fn compare(&self) -> Agreement {
        let (height, since) = (self.shared.state().watch.height, Instant::now());
        loop {
            let agreement = self.shared.state().watch.agreement(height);
            if !matches!(agreement, Agreement::Behind(_)) || since.elapsed() > 2 * PATIENCE {
                return agreement;
            }
            self.progress.update(u64::MAX, format!("comparing the chains at height {height}"));
            thread::sleep(TICK);
        }
    }

    fn outcome(&self, agreement: Agreement) -> Outcome {
        let (load, state) = (self.load, self.shared.state());
        let State { account, watch, .. } = &*state;
        let mut result = RunResult::new("load", false);
        watch.describe(&mut result);
        match agreement {
            Agreement::Same => result.agreement = (watch.reachable() > 1).then_some(true),
            Agreement::Fork(height) => result.disagree(
                DisagreementKind::Fork,
                format!("the nodes hold different blocks at height {height}"),
            ),
            Agreement::Behind(node) => result.disagree(
                DisagreementKind::Laggard,
                format!("{} did not catch up with the others", self.nodes[node]),
            ),
        }
        let settings = json!({
            "load": load.rate,
            "duration_s": watch.window.end.as_secs_f64(),
            "warmup_s": load.warmup().as_secs_f64(),
            "tx_bytes": load.tx_bytes,
            "keys": load.keys,
            "connections": load.connections,
        });
        result.settings = super::object(settings);
        let totals = state.timetable.as_ref().map(|timetable| {
            let unsent = timetable.unsent();
            Totals { unsent, offered: account.totals.offered + unsent, ..account.totals.clone() }
        });
        if totals.is_some() {
            result.extra.insert("chain_tps".into(), json!(result.tps));
            result.extra.insert("transactions".into(), json!(totals));
            result.tps = watch.per_second(account.committed_in_window);
            result.mb_per_s = result.tps.map(|tps| tps * load.tx_bytes as f64 / 1e6);
            result.set_client_latency(account.latencies.clone());
        }
        let failure = self.judge(&result, totals.as_ref()).err();
        Outcome { silent: watch.silent(), result, totals, failure }
    }

    fn judge(&self, result: &RunResult, totals: Option<&Totals>) -> Result<()> {
        if let Some(disagreement) = &result.disagreement {
            bail!("{}", disagreement.detail);
        }
        ensure!(
            totals.is_none_or(|totals| totals.committed > 0) || self.interrupt.is_raised(),
            "no transaction committed; check that over two thirds of the validators are running"
        );
        Ok(())
    }
}

impl Drop for Run<'_> {
    fn drop(&mut self) {
        self.shared.over.store(true, Ordering::Relaxed);
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.result.fmt(f)?;
        self.totals.iter().try_for_each(|totals| write!(f, "\n{:<17}{totals}", "transactions"))
    }
}
