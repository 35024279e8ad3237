//! The application's check of transactions, which all pass before they enter the mempool.

use std::io;
use std::sync::Arc;

use super::workers::{self, Workers};
use crate::app::{AppError, AppReader, TxResult};
use crate::chain::Batch;

pub struct Checker {
    app: Arc<dyn AppReader>,
    /// Its own, so that no check waits behind a query. `None` if the application checks inline.
    workers: Option<Workers>,
}

impl Checker {
    pub fn start(name: &str, threads: usize, app: Arc<dyn AppReader>) -> io::Result<Self> {
        let workers =
            (!app.checks_inline()).then(|| Workers::start(name, threads, workers::NORMAL));
        Ok(Self { app, workers: workers.transpose()? })
    }

    pub fn is_inline(&self) -> bool {
        self.workers.is_none()
    }

    /// One verdict for each transaction of `batches`, in order.
    pub async fn check(&self, batches: Vec<Arc<Batch>>) -> Result<Vec<TxResult>, AppError> {
        let app = Arc::clone(&self.app);
        let check = move || {
            let txs: Vec<_> = batches.iter().flat_map(|batch| batch.txs()).collect();
            let verdicts = app.check_txs(&txs)?;
            if verdicts.len() != txs.len() {
                return Err(
                    "the application's check did not give one result for each transaction".into()
                );
            }
            Ok(verdicts)
        };
        match &self.workers {
            Some(workers) => workers.run(check).await?,
            None => check(),
        }
    }
}

/// The transactions of `batch` that passed, if any did. If all did, it is the same batch, with its id.
pub fn passed(batch: &Arc<Batch>, verdicts: &[TxResult]) -> Option<Arc<Batch>> {
    if verdicts.iter().all(|verdict| verdict.code == 0) {
        return Some(Arc::clone(batch));
    }
    let txs = batch.txs().zip(verdicts).filter(|(_, verdict)| verdict.code == 0);
    Batch::from_txs(&txs.map(|(tx, _)| tx).collect::<Vec<_>>()).ok().map(Arc::new)
}
