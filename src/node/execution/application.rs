//! Calls to the application: converts the chain's types to those of its API, and back.

use sha2::{Digest, Sha256};

use super::participants::{Participants, validator};
use crate::app::{self, Application, Block, ChainStart, Saved, Tx};
use crate::chain::{
    AppHash, AppParams, Body, Genesis, Header, Height, MAX_APP_HASH_BYTES, NodeId, Power,
    ValidatorUpdate,
};
use crate::node::storage::{BlockResults, StorageError};
use crate::topology;

pub struct App(pub Box<dyn Application>);

pub fn offences(proven: Vec<topology::Misbehaviour>) -> Vec<app::Misbehaviour> {
    let convert = |offence: topology::Misbehaviour| app::Misbehaviour {
        kind: match offence.kind {
            topology::MisbehaviourKind::DuplicateVote => app::MisbehaviourKind::DuplicateVote,
            topology::MisbehaviourKind::DuplicateProposal => {
                app::MisbehaviourKind::DuplicateProposal
            }
        },
        offender: offence.offender.0,
        power: offence.power.0,
        total_power: offence.total_power.0,
        height: offence.height.0,
        time_ms: offence.time_ms,
    };
    proven.into_iter().map(convert).collect()
}

/// The application's hash as the chain carries it. A header has no room for a long one.
pub fn fitted(app_hash: Vec<u8>) -> AppHash {
    if app_hash.len() > MAX_APP_HASH_BYTES { Sha256::digest(app_hash).to_vec() } else { app_hash }
}

impl App {
    pub fn init_chain(&mut self, genesis: &Genesis) -> Result<AppHash, StorageError> {
        let start = ChainStart {
            chain_id: &genesis.chain_id.0,
            time_ms: genesis.time_ms,
            validators: &genesis.validators.iter().map(validator).collect::<Vec<_>>(),
            max_block_bytes: genesis.params.consensus.max_block_bytes,
            app_state: &genesis.app_state,
            imported: genesis.imported.as_ref(),
        };
        let app_hash = self.0.init_chain(&start);
        app_hash.map(fitted).map_err(|error| StorageError::app("start the chain", &error))
    }

    /// `skipped` are the rising indexes of the body's duplicates.
    pub fn execute(
        &mut self,
        header: &Header,
        body: &Body,
        participants: Participants,
        misbehaviour: Vec<app::Misbehaviour>,
        skipped: Vec<u32>,
    ) -> Result<BlockResults, StorageError> {
        let (mut txs, mut skips) =
            (Vec::with_capacity(body.tx_ids().len()), skipped.iter().peekable());
        for (index, (bytes, id)) in (0..).zip(body.txs().zip(body.tx_ids())) {
            if skips.next_if_eq(&&index).is_none() {
                txs.push(Tx { bytes, id: id.0 });
            }
        }
        let block = Block {
            height: header.height.0,
            id: header.id().0,
            time_ms: header.time_ms,
            proposer: participants.proposer,
            txs: &txs,
            voters: &participants.voters,
            misbehaviour: &misbehaviour,
            next_view: participants.next_view,
        };
        let outcome = self.0.execute(&block).map_err(|error| {
            StorageError::app(format_args!("execute height {}", header.height), &error)
        })?;
        let update = |update: &app::Validator| ValidatorUpdate {
            id: NodeId(update.id),
            power: Power(update.power),
        };
        Ok(BlockResults {
            app_hash: fitted(outcome.app_hash),
            events: outcome.events,
            validator_updates: outcome.validator_updates.iter().map(update).collect(),
            misbehaviour,
            skipped,
            txs: outcome.txs,
            txs_root: None,
            params: None,
            absentees: participants.absentees,
        })
    }

    /// What the block that has just executed makes of `params`, if it changes them.
    pub fn changed_params(&mut self, params: &AppParams) -> Option<AppParams> {
        let mut next = params.clone();
        self.0.update_params(&mut next);
        (next != *params).then_some(next)
    }

    pub fn commit(&mut self, height: Height) -> Result<Saved, StorageError> {
        let saved = self.0.commit();
        saved.map_err(|error| StorageError::app(format_args!("commit height {height}"), &error))
    }
}
