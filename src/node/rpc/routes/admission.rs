//! A batch's way into the mempool: past the application's check, and through a wait for room.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Service;
use crate::app::TxResult;
use crate::chain::Batch;
use crate::node::SubmitError;
use crate::node::checker::passed;
use crate::node::pending::Admission;
use crate::node::rpc::bulk::{Stop, StopKind};
use crate::node::rpc::wait;
use crate::protocol::Refusal;

/// Room mostly comes with an executed block, but execution can trail the commit that made it.
const RETRY_INTERVAL: Duration = Duration::from_millis(50);

/// How long a checked batch waits if another has taken its room in the meantime.
const CHECKED_WAIT: Duration = Duration::from_secs(10);

impl Service {
    /// Taking in more than the next few blocks need would only take the downlink from chunks.
    pub(super) async fn wait_out_backlog(&self, deadline: Instant) {
        while self.node.handle.snapshot().has_backlog && Instant::now() < deadline {
            wait::until(deadline.min(Instant::now() + RETRY_INTERVAL), self.executed.next()).await;
        }
    }

    /// The application's verdict on each transaction. An external check may use up a nonce, and
    /// then fail when the transaction is sent again. So it waits for room, until `deadline`.
    pub(super) async fn check(
        &self,
        batch: &Arc<Batch>,
        deadline: Instant,
    ) -> Result<Vec<TxResult>, Stop> {
        if !self.checker.is_inline() {
            self.retry_while_full(deadline, || self.check_room(Arc::clone(batch))).await?;
        }
        let verdicts = self.checker.check(vec![Arc::clone(batch)]).await;
        verdicts.map_err(|error| Stop::new(StopKind::Unavailable, error))
    }

    /// Hands a checked batch to the mempool, and waits for room until `deadline`.
    pub(super) async fn offer(&self, batch: &Arc<Batch>, deadline: Instant) -> Result<(), Stop> {
        let submit = || self.node.handle.submit(Arc::clone(batch));
        self.retry_while_full(self.after_check(deadline), submit).await
    }

    /// Checks one transaction. If it passes, it will execute after those that passed before it.
    pub(super) async fn admit(
        &self,
        tx: &Arc<Batch>,
        deadline: Instant,
    ) -> Result<Admission, Stop> {
        let handle = &self.node.handle;
        if let Some(pending) = handle.pending().cloned() {
            self.retry_while_full(deadline, || self.check_room(Arc::clone(tx))).await?;
            let tx = Arc::clone(tx);
            let admission = self.checker.run(move |_| pending.admit(&tx)).await.flatten();
            let is_new = matches!(admission, Ok(Admission::Checked(TxResult { code: 0, .. })));
            handle.parts().metrics.accepted_txs.inc_by(is_new.into());
            return admission.map_err(|error| Stop::new(StopKind::Unavailable, error));
        }
        let verdict = self.check(tx, deadline).await?.swap_remove(0);
        for (_, tx) in passed(tx, std::slice::from_ref(&verdict), handle.storage().limits()) {
            let accept = || handle.accept(Arc::clone(&tx));
            self.retry_while_full(self.after_check(deadline), accept).await?;
        }
        Ok(Admission::Checked(verdict))
    }

    fn after_check(&self, deadline: Instant) -> Instant {
        if self.checker.is_inline() {
            deadline
        } else {
            deadline.max(Instant::now() + CHECKED_WAIT)
        }
    }

    async fn check_room(&self, batch: Arc<Batch>) -> Result<(), SubmitError> {
        Ok(self
            .node
            .handle
            .call(batch.tx_bytes(), move |replica, _| replica.check_room(&batch))
            .await??)
    }

    async fn retry_while_full<F: Future<Output = Result<(), SubmitError>>>(
        &self,
        deadline: Instant,
        attempt: impl Fn() -> F,
    ) -> Result<(), Stop> {
        while let Err(error) = attempt().await {
            let kind = match error {
                SubmitError::Refused(Refusal::Full { .. }) | SubmitError::Busy => StopKind::Full,
                SubmitError::Refused(_) => StopKind::TooLarge,
                SubmitError::Stopping => StopKind::Unavailable,
            };
            let now = Instant::now();
            if kind != StopKind::Full || now >= deadline {
                return Err(Stop::new(kind, error));
            }
            wait::until(deadline.min(now + RETRY_INTERVAL), self.executed.next()).await;
        }
        Ok(())
    }
}
