//! Strict mode: the application shapes this node's proposals and judges those of others.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::application::{App, Participants, offences, voters};
use super::bodies::build;
use crate::app::Proposal;
use crate::chain::{Batch, Bitmap, Body, ConsensusParams, Header, Height, NodeId, TxId, Verifier};
use crate::node::storage::{Shared, State, StorageError};
use crate::protocol::{BodyAction, Event};

/// What the executor lends for one `PrepareProposal` or `ProcessProposal`.
pub struct Strict<'a> {
    pub shared: &'a Shared,
    pub id: NodeId,
    pub app: &'a mut App,
    pub state: &'a State,
    pub verifier: &'a dyn Verifier,
}

impl Strict<'_> {
    pub fn carry_out(&mut self, action: BodyAction) -> Result<(), StorageError> {
        match action {
            BodyAction::Build { ticket, height, time_ms, batches } => {
                let chosen = self.prepare(height, time_ms, &batches)?;
                self.shared.emit(build(ticket, &chosen)?);
                // No block will ever hold these under their own ids, so the mempool would keep them.
                let kept: HashSet<_> = chosen.iter().map(|batch| batch.id()).collect();
                for batch in batches.iter().filter(|batch| !kept.contains(&batch.id())) {
                    self.shared.emit(Event::Withdrawn(batch.id()));
                }
            }
            BodyAction::Assemble { header, chunks } => {
                let body = Body::assemble(&header, &chunks, &self.shared.params.consensus)
                    .ok()
                    .map(Arc::new);
                if let Some(body) = &body
                    && !self.process(&header, body)?
                {
                    self.shared.emit(Event::Refused(header.id()));
                }
                self.shared.emit(Event::Assembled { block: header.id(), body });
            }
        }
        Ok(())
    }

    /// Whether `height` is the next to execute. If not, that height was decided while the
    /// action was on its way, and the protocol has no more use for the answer.
    fn is_next(&self, height: Height) -> bool {
        self.state.height().next() == height
    }

    fn prepare(
        &mut self,
        height: Height,
        time_ms: u64,
        batches: &[Arc<Batch>],
    ) -> Result<Vec<Arc<Batch>>, StorageError> {
        if !self.is_next(height) {
            return Ok(batches.to_vec());
        }
        let params = self.shared.params.consensus;
        let proposal = Proposal {
            height: height.0,
            id: None,
            time_ms,
            proposer: self.id.0,
            txs: &batches.iter().flat_map(|batch| batch.txs()).collect::<Vec<_>>(),
            voters: &voters(&self.state.membership, height, &Bitmap::default()),
            misbehaviour: &[],
        };
        (self.app.0.prepare_proposal(&proposal, params.max_block_bytes as usize))
            .and_then(|txs| Ok(regroup(&txs, batches, &params)?))
            .map_err(|error| StorageError::app(format_args!("prepare height {height}"), &error))
    }

    fn process(&mut self, header: &Header, body: &Body) -> Result<bool, StorageError> {
        if !self.is_next(header.height) {
            return Ok(true);
        }
        let mut membership = self.state.membership.clone();
        let participants = Participants::of(header, &membership);
        let proposal = Proposal {
            height: header.height.0,
            id: Some(header.id().0),
            time_ms: header.time_ms,
            proposer: participants.proposer,
            txs: &body.txs().collect::<Vec<_>>(),
            voters: &participants.voters,
            misbehaviour: &offences(membership.begin_block(header, self.verifier)),
        };
        self.app.0.process_proposal(&proposal).map_err(|error| {
            StorageError::app(format_args!("judge a proposal at height {}", header.height), &error)
        })
    }
}

/// Cuts `txs` into batches, so that each of `offered` that the application left unchanged keeps its id.
fn regroup(
    txs: &[Vec<u8>],
    offered: &[Arc<Batch>],
    params: &ConsensusParams,
) -> Result<Vec<Arc<Batch>>, String> {
    let ConsensusParams { max_tx_bytes, max_block_txs, max_block_bytes, .. } = *params;
    if txs.len() > max_block_txs as usize
        || txs.iter().map(Vec::len).sum::<usize>() > max_block_bytes as usize
        || txs.iter().any(|tx| !(1..=max_tx_bytes as usize).contains(&tx.len()))
    {
        return Err(format!(
            "a block holds at most {max_block_txs} transactions of 1 to {max_tx_bytes} bytes each, \
             and {max_block_bytes} bytes in all"
        ));
    }
    let ids: Vec<TxId> = txs.iter().map(|tx| TxId::of(tx)).collect();
    let by_first: HashMap<_, _> =
        offered.iter().map(|batch| (batch.tx_ids().first(), batch)).collect();
    let (mut batches, mut loose_from, mut at) = (Vec::new(), 0, 0);
    while at < txs.len() {
        match by_first.get(&ids.get(at)).filter(|batch| ids[at..].starts_with(batch.tx_ids())) {
            Some(batch) => {
                // `from_txs` fails only if there are no transactions before this batch.
                batches.extend(Batch::from_txs(&txs[loose_from..at]).map(Arc::new));
                batches.push(Arc::clone(batch));
                at += batch.tx_ids().len();
                loose_from = at;
            }
            None => at += 1,
        }
    }
    batches.extend(Batch::from_txs(&txs[loose_from..]).map(Arc::new));
    Ok(batches)
}
