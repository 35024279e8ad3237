//! Strict mode: the application shapes this node's proposals and judges those of others.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::application::{App, offences};
use super::bodies::build;
use super::duplicates::DuplicateWindow;
use super::participants::{Participants, absentees};
use crate::app::Proposal;
use crate::chain::{Batch, Body, ConsensusParams, Genesis, Header, Height, NodeId, TxId, Verifier};
use crate::node::storage::{Shared, State, StorageError};
use crate::protocol::{BodyAction, Event};

/// What the executor lends for one `PrepareProposal` or `ProcessProposal`.
pub struct Strict<'a> {
    pub shared: &'a Shared,
    pub genesis: &'a Genesis,
    pub id: NodeId,
    pub app: &'a mut App,
    pub state: &'a State,
    pub duplicates: &'a DuplicateWindow,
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
                let body =
                    Body::assemble(&header, &chunks, &self.shared.reader.params_at(header.height))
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

    /// The transactions that would execute. An application may execute a proposal at once and give
    /// those results for the decided block, so it must see the same list both times.
    fn less_duplicates<'a>(
        &self,
        txs: impl Iterator<Item = &'a [u8]>,
        ids: &[TxId],
    ) -> Vec<&'a [u8]> {
        let skipped = self.duplicates.find(ids);
        let executed = (0..).zip(txs).filter(|(index, _)| skipped.binary_search(index).is_err());
        executed.map(|(_, tx)| tx).collect()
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
        let params = self.shared.reader.params_at(height);
        let max_bytes = self.shared.reader.limits().bytes.min(params.max_block_bytes);
        let proposer = self.state.membership.first_id(&self.id).0;
        let participants =
            Participants::expected(self.genesis, &self.state.membership, height, proposer);
        let proposal = Proposal {
            height: height.0,
            id: None,
            time_ms,
            proposer: participants.proposer,
            txs: &batches.iter().flat_map(|batch| batch.txs()).collect::<Vec<_>>(),
            voters: &participants.voters,
            next_view: participants.next_view,
            misbehaviour: &[],
        };
        (self.app.0.prepare_proposal(&proposal, max_bytes as usize))
            .map(|txs| regroup(&within_limits(txs, &params), batches))
            .map_err(|error| StorageError::app(format_args!("prepare height {height}"), &error))
    }

    fn process(&mut self, header: &Header, body: &Body) -> Result<bool, StorageError> {
        if !self.is_next(header.height) {
            return Ok(true);
        }
        let mut membership = self.state.membership.clone();
        let participants = Participants::of(
            self.genesis,
            header,
            &membership,
            absentees(self.genesis, &membership),
        );
        let proposal = Proposal {
            height: header.height.0,
            id: Some(header.id().0),
            time_ms: header.time_ms,
            proposer: participants.proposer,
            txs: &self.less_duplicates(body.txs(), body.tx_ids()),
            next_view: participants.next_view,
            voters: &participants.voters,
            misbehaviour: &offences(membership.begin_block(header, self.verifier)),
        };
        self.app.0.process_proposal(&proposal).map_err(|error| {
            StorageError::app(format_args!("judge a proposal at height {}", header.height), &error)
        })
    }
}

/// Leaves out what no block may hold. To stop instead would stop each proposer in its turn.
fn within_limits(mut txs: Vec<Vec<u8>>, params: &ConsensusParams) -> Vec<Vec<u8>> {
    let ConsensusParams { max_tx_bytes, max_block_txs, max_block_bytes, .. } = *params;
    let (returned, mut bytes) = (txs.len(), 0);
    txs.retain(|tx| (1..=max_tx_bytes as usize).contains(&tx.len()));
    txs.retain(|tx| {
        bytes += tx.len();
        bytes <= max_block_bytes as usize
    });
    txs.truncate(max_block_txs as usize);
    if txs.len() < returned {
        tracing::warn!(
            left_out = returned - txs.len(),
            "the application prepared more than fits: a block holds at most {max_block_txs} \
             transactions of 1 to {max_tx_bytes} bytes each, and {max_block_bytes} bytes in all"
        );
    }
    txs
}

/// Cuts `txs` into batches, so that each of `offered` that the application left unchanged keeps its id.
fn regroup(txs: &[Vec<u8>], offered: &[Arc<Batch>]) -> Vec<Arc<Batch>> {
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
    batches
}
