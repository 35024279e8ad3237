//! Bulk submission. A full mempool pauses the upload, so a client never sends a byte twice.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::service::{MAX_SUBMISSIONS, Service};
use crate::chain::Batch;
use crate::node::checker::passed;
use crate::node::rpc::bulk::cutter::{Cutter, PREFIX_BYTES};
use crate::node::rpc::bulk::{AcceptedBatch, Receipt, Rejection, Stop, StopKind};

const MAX_REJECTIONS: usize = 100;
const MAX_REJECTION_LOG_CHARS: usize = 500;

struct Submission<'a> {
    service: &'a Service,
    deadline: Instant,
    receipt: Receipt,
}

/// `next_piece` yields the body as it arrives, and `None` at its end.
pub async fn serve(
    service: &Service,
    mut next_piece: impl AsyncFnMut() -> Result<Option<Bytes>, Stop>,
    wait: Result<Duration, String>,
) -> Receipt {
    let receipt = Receipt { height: service.recent.executed(), ..Receipt::default() };
    let refuse = |kind, message| Receipt { error: Some(Stop { kind, message }), ..receipt.clone() };
    let wait = match wait {
        Ok(wait) => wait,
        Err(complaint) => return refuse(StopKind::Malformed, complaint),
    };
    let Some(_place) = service.submissions.take_one() else {
        let complaint =
            format!("{MAX_SUBMISSIONS} submissions are under way; use fewer connections");
        return refuse(StopKind::Full, complaint);
    };
    let mut submission = Submission { service, deadline: Instant::now() + wait, receipt };
    submission.receipt.error = submission.run(&mut next_piece).await.err();
    submission.receipt
}

impl Submission<'_> {
    async fn run(
        &mut self,
        mut next_piece: impl AsyncFnMut() -> Result<Option<Bytes>, Stop>,
    ) -> Result<(), Stop> {
        let mut cutter = Cutter::new(&self.service.node.handle.limits());
        let ending = 'body: loop {
            let piece = match next_piece().await {
                Ok(Some(piece)) => piece,
                Ok(None) => break cutter.check_end(),
                Err(stop) => break Err(stop),
            };
            let mut piece = &piece[..];
            while let Some(cut) = cutter.cut(&mut piece).transpose() {
                match cut {
                    Ok(batch) => self.admit(batch).await?,
                    Err(stop) => break 'body Err(stop),
                }
            }
        };
        if let Some(batch) = cutter.rest() {
            self.admit(batch).await?;
        }
        ending
    }

    /// The receipt always describes a prefix of the body.
    async fn admit(&mut self, whole: Batch) -> Result<(), Stop> {
        let whole = Arc::new(whole);
        self.service.wait_out_backlog(self.deadline).await;
        let verdicts = self.service.check(&whole, self.deadline).await?;
        let start = self.receipt.handled_txs;
        let (mut handled, mut outcome) = (verdicts.len(), Ok(()));
        for (first, batch) in passed(&whole, &verdicts, self.service.node.storage().limits()) {
            outcome = self.service.offer(&batch, self.deadline).await;
            if outcome.is_err() {
                handled = first;
                break;
            }
            let (id, first, txs) = (batch.id(), start + first as u64, batch.tx_count());
            self.receipt.batches.push(AcceptedBatch { id, first, txs });
        }
        let receipt = &mut self.receipt;
        for (index, verdict) in
            (start..).zip(verdicts).take(handled).filter(|(_, verdict)| verdict.code != 0)
        {
            receipt.rejected_txs += 1;
            receipt.rejected_map.resize(index as usize / 8 + 1, 0);
            receipt.rejected_map[index as usize / 8] |= 1 << (index % 8);
            if receipt.rejections.len() < MAX_REJECTIONS {
                let log = verdict.log.chars().take(MAX_REJECTION_LOG_CHARS).collect();
                receipt.rejections.push(Rejection { index, code: verdict.code, log });
            }
        }
        let tx_bytes = whole.ends()[..handled].last().map_or(0, |end| u64::from(*end));
        receipt.handled_txs += handled as u64;
        receipt.handled_bytes += tx_bytes + (PREFIX_BYTES * handled) as u64;
        glommio::yield_if_needed().await;
        outcome
    }
}
