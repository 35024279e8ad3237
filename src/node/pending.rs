//! The broadcast transactions that have passed the application's check and have not executed.
//!
//! An application that [rechecks](AppReader::rechecks) checks each transaction on top of those
//! before it, and forgets them all at a commit. One lock therefore orders checks and commits. After a
//! commit the transactions that still wait are checked again before any new one, and the replica
//! hears of each under that lock, so the chain's order is the order of the checks.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::checker::{gas, verdicts};
use super::storage::{ExecutedBlock, Shared};
use crate::app::{AppError, AppReader, TxResult};
use crate::chain::{Batch, TxId};
use crate::protocol::Event;

/// Each is checked again after every block.
const MAX_TXS: usize = 10_000;

/// A peer's batch holds up a commit for this long at most, and for a few checks more.
const MAX_HOLD: Duration = Duration::from_millis(500);
const CHECKS_AT_ONCE: usize = 64;

const MAX_LOG_CHARS: usize = 500;

pub enum Admission {
    /// If its code is 0, the replica has been given the transaction.
    Checked(TxResult),
    /// It waits already. Another check would take it for a replay.
    Known,
}

#[derive(Default)]
struct Waiting {
    /// By their numbers in the order of arrival.
    txs: BTreeMap<u64, Arc<Batch>>,
    numbers: HashMap<TxId, u64>,
    arrivals: u64,
    /// Whether there has been a commit since they were last checked.
    is_stale: bool,
}

pub struct Pending {
    app: Arc<dyn AppReader>,
    shared: Shared,
    waiting: Mutex<Waiting>,
    /// Held while waiting for `waiting`, so that a stream of checks cannot starve a commit.
    turnstile: Mutex<()>,
    /// What the replica has dropped. It must not wait for a check, so this has a lock of its own.
    dropped: Mutex<Vec<TxId>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Waiting {
    fn remove(&mut self, id: &TxId) {
        if let Some(number) = self.numbers.remove(id) {
            self.txs.remove(&number);
        }
    }
}

impl Pending {
    /// `None` if the application has no use for it.
    pub fn new(app: Arc<dyn AppReader>, shared: Shared) -> Option<Self> {
        let (waiting, turnstile, dropped) = Default::default();
        app.rechecks().then_some(Self { app, shared, waiting, turnstile, dropped })
    }

    /// Runs the application's `commit` of `blocks` between two checks.
    pub fn commit<T>(&self, blocks: &[ExecutedBlock], commit: impl FnOnce() -> T) -> T {
        let mut waiting = self.hold();
        if !waiting.txs.is_empty() {
            blocks.iter().flat_map(|block| block.body.tx_ids()).for_each(|id| waiting.remove(id));
        }
        waiting.is_stale = true;
        commit()
    }

    /// Does nothing unless there has been a commit since the last time.
    pub fn recheck(&self) -> Result<(), AppError> {
        self.fresh().map(drop)
    }

    /// `tx` holds one transaction, for which the mempool has room.
    pub fn admit(&self, tx: &Batch) -> Result<Admission, AppError> {
        let (mut waiting, id) = (self.fresh()?, tx.tx_ids()[0]);
        if waiting.numbers.contains_key(&id) {
            return Ok(Admission::Known);
        }
        if waiting.txs.len() >= MAX_TXS {
            return Err(format!(
                "the mempool is full ({MAX_TXS} transactions); retry once some have committed"
            )
            .into());
        }
        let (txs, limits) = ([&tx.data()[..]], self.shared.reader.limits());
        let verdict = verdicts(&txs, self.app.check_txs(&txs)?, limits)?.swap_remove(0);
        if verdict.code == 0 {
            let (tx, number) =
                (Arc::new(tx.clone().with_gas(gas(&verdict, limits))), waiting.arrivals);
            waiting.arrivals += 1;
            waiting.numbers.insert(id, number);
            waiting.txs.insert(number, Arc::clone(&tx));
            self.shared.emit(Event::Accepted(tx));
        }
        Ok(Admission::Checked(verdict))
    }

    /// Checks a peer's transactions with no commit between them, if that is quick enough. It does not
    /// keep them: the peer checks them again.
    pub fn check_together(&self, txs: &[&[u8]]) -> Result<Vec<TxResult>, AppError> {
        let (mut results, mut groups) = (Vec::new(), txs.chunks(CHECKS_AT_ONCE).peekable());
        while groups.peek().is_some() {
            let (_no_commit, since) = (self.fresh()?, Instant::now());
            while let Some(group) = groups.next_if(|_| since.elapsed() < MAX_HOLD) {
                results.extend(self.app.check_txs(group)?);
            }
        }
        verdicts(txs, results, self.shared.reader.limits())
    }

    /// The replica has dropped this transaction. It never blocks for long.
    pub fn forget(&self, id: TxId) {
        lock(&self.dropped).push(id);
    }

    fn hold(&self) -> MutexGuard<'_, Waiting> {
        let _turn = lock(&self.turnstile);
        let mut waiting = lock(&self.waiting);
        lock(&self.dropped).drain(..).for_each(|id| waiting.remove(&id));
        waiting
    }

    /// Holds the lock, with every waiting transaction in the application's check state.
    fn fresh(&self) -> Result<MutexGuard<'_, Waiting>, AppError> {
        let mut waiting = self.hold();
        if !std::mem::take(&mut waiting.is_stale) || waiting.txs.is_empty() {
            return Ok(waiting);
        }
        let txs: Vec<_> = waiting.txs.values().map(|tx| &tx.data()[..]).collect();
        let results = verdicts(&txs, self.app.recheck_txs(&txs)?, self.shared.reader.limits())?;
        let refusal = |(tx, TxResult { code, codespace, log, .. }): (&Arc<Batch>, TxResult)| {
            let why = || format!("code {code} in codespace {codespace:.50}: {log:.MAX_LOG_CHARS$}");
            (code != 0).then(|| (tx.tx_ids()[0], why()))
        };
        let refused: Vec<_> = waiting.txs.values().zip(results).filter_map(refusal).collect();
        if !refused.is_empty() {
            refused.iter().for_each(|(id, _)| waiting.remove(id));
            self.shared.emit(Event::Evicted(refused));
        }
        Ok(waiting)
    }
}
