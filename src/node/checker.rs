//! The application's check of transactions, which all pass before they enter the mempool.

use std::io;
use std::sync::Arc;

use super::Handle;
use super::workers::{self, Workers};
use crate::app::{AppError, TxResult};
use crate::chain::{Batch, BlockLimits};

/// In codespace `duet`, where 1 is a duplicate.
const FITS_NO_BLOCK: u32 = 2;

pub struct Checker {
    handle: Handle,
    /// Its own, so that no check waits behind a query. `None` if the application checks inline.
    workers: Option<Workers>,
}

impl Checker {
    pub fn start(name: &str, threads: usize, handle: Handle) -> io::Result<Self> {
        let is_inline = handle.app().checks_inline() && handle.pending().is_none();
        let workers = (!is_inline).then(|| Workers::start(name, threads, workers::NORMAL));
        Ok(Self { handle, workers: workers.transpose()? })
    }

    pub fn is_inline(&self) -> bool {
        self.workers.is_none()
    }

    /// One verdict for each transaction of `batches`, in order.
    pub async fn check(&self, batches: Vec<Arc<Batch>>) -> Result<Vec<TxResult>, AppError> {
        self.run(move |handle| {
            let txs: Vec<_> = batches.iter().flat_map(|batch| batch.txs()).collect();
            verdicts(&txs, handle.app().check_txs(&txs)?, handle.storage().limits())
        })
        .await?
    }

    /// Like [`Self::check`], for transactions that may each depend on those before.
    pub async fn check_together(
        &self,
        batches: Vec<Arc<Batch>>,
    ) -> Result<Vec<TxResult>, AppError> {
        let Some(pending) = self.handle.pending().cloned() else {
            return self.check(batches).await;
        };
        self.run(move |_| {
            pending
                .check_together(&batches.iter().flat_map(|batch| batch.txs()).collect::<Vec<_>>())
        })
        .await?
    }

    /// Runs `job` where checks run.
    pub async fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Handle) -> T + Send + 'static,
    ) -> Result<T, AppError> {
        let Some(workers) = &self.workers else { return Ok(job(&self.handle)) };
        let handle = self.handle.clone();
        Ok(workers.run(move || job(&handle)).await?)
    }
}

/// What a transaction with this verdict counts for in a block.
pub fn gas(verdict: &TxResult, limits: BlockLimits) -> u64 {
    if limits.gas == u64::MAX { 0 } else { verdict.gas_wanted.max(0).cast_unsigned() }
}

/// The application's `results` for `txs`, with a refusal for each that no block has room for.
pub fn verdicts(
    txs: &[&[u8]],
    mut results: Vec<TxResult>,
    limits: BlockLimits,
) -> Result<Vec<TxResult>, AppError> {
    if results.len() != txs.len() {
        return Err("the application's check did not give one result for each transaction".into());
    }
    for (tx, result) in txs.iter().zip(&mut results).filter(|(_, result)| result.code == 0) {
        let (bytes, gas) = (tx.len(), gas(result, limits));
        let log = if gas > limits.gas {
            format!("gas wanted {gas} is greater than max gas {}", limits.gas)
        } else if bytes > limits.bytes as usize {
            format!("tx too large: it has {bytes} bytes, and a block holds {}", limits.bytes)
        } else {
            continue;
        };
        *result = TxResult::failure("duet", FITS_NO_BLOCK, log);
    }
    Ok(results)
}

/// The transactions of `batch` that passed, in batches that each fit in a block, with the index of
/// each one's first. If all passed and fit in one, that has the id of `batch`.
pub fn passed(
    batch: &Arc<Batch>,
    verdicts: &[TxResult],
    limits: BlockLimits,
) -> Vec<(usize, Arc<Batch>)> {
    if verdicts.iter().all(|verdict| verdict.code == 0 && gas(verdict, limits) == 0)
        && batch.gas() == 0
        && batch.tx_bytes() <= limits.bytes as usize
    {
        return vec![(0, Arc::clone(batch))];
    }
    let good = batch.txs().zip(verdicts).enumerate().filter(|(_, (_, verdict))| verdict.code == 0);
    let (mut good, mut batches) = (good.peekable(), Vec::new());
    while let Some(&(first, _)) = good.peek() {
        let (mut txs, mut bytes, mut total) = (Vec::new(), 0, 0_u64);
        while let Some((_, (tx, verdict))) = good.next_if(|(_, (tx, verdict))| {
            let fits = bytes + tx.len() <= limits.bytes as usize
                && total.saturating_add(gas(verdict, limits)) <= limits.gas;
            fits || txs.is_empty()
        }) {
            (bytes, total) = (bytes + tx.len(), total.saturating_add(gas(verdict, limits)));
            txs.push(tx);
        }
        batches.extend(Batch::from_txs(&txs).map(|batch| (first, Arc::new(batch.with_gas(total)))));
    }
    batches
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_passed_is_cut_where_a_block_would_run_out_of_gas() {
        let (txs, limits) =
            ([&b"a"[..], b"b", b"c", b"d", b"e"], BlockLimits { bytes: 9, gas: 10 });
        let wanted =
            [6, 11, 4, 1, -1].map(|gas_wanted| TxResult { gas_wanted, ..TxResult::default() });
        let verdicts = verdicts(&txs, wanted.into(), limits).unwrap();
        assert_eq!(verdicts[1].log, "gas wanted 11 is greater than max gas 10");
        let batches = passed(&Arc::new(Batch::from_txs(&txs).unwrap()), &verdicts, limits);
        let shown = batches.iter().map(|(first, batch)| (*first, &batch.data()[..], batch.gas()));
        assert_eq!(shown.collect::<Vec<_>>(), [(0, &b"ac"[..], 10), (3, b"de", 1)]);
    }
}
