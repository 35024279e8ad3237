//! Between Duet's types and ABCI's messages.

use bytes::Bytes;
use tendermint_proto::google::protobuf::Timestamp;
use tendermint_proto::v0_38::crypto::{PublicKey, public_key};
use tendermint_proto::v0_38::{abci, types};

use super::params;
use crate::app::{
    Answer, AppError, Attribute, Block, ChainStart, Event, Misbehaviour, Outcome, ProofOp,
    Proposal, TxResult, Validator, Voter,
};
use crate::chain::{AppParams, Evidence};

pub fn signed(number: u64) -> i64 {
    i64::try_from(number).unwrap_or(i64::MAX)
}

pub fn unsigned(number: i64) -> u64 {
    u64::try_from(number).unwrap_or(0)
}

fn time(unix_ms: u64) -> Option<Timestamp> {
    Some(Timestamp { seconds: signed(unix_ms / 1000), nanos: (unix_ms % 1000) as i32 * 1_000_000 })
}

fn address(id: &[u8; 32]) -> Bytes {
    crate::app::comet::address(id).into()
}

fn digest(digest: Option<[u8; 32]>) -> Bytes {
    digest.map(|digest| Bytes::copy_from_slice(&digest)).unwrap_or_default()
}

fn vote(voter: &Voter) -> abci::VoteInfo {
    let Validator { id, power } = voter.validator;
    let flag = if voter.absent { types::BlockIdFlag::Absent } else { types::BlockIdFlag::Commit };
    let validator = Some(abci::Validator { address: address(&id), power: signed(power) });
    abci::VoteInfo { validator, block_id_flag: flag.into() }
}

/// Nodes may hold certificates of different rounds for one block, so the round is always 0.
fn last_commit(voters: &[Voter]) -> Option<abci::CommitInfo> {
    Some(abci::CommitInfo { round: 0, votes: voters.iter().map(vote).collect() })
}

fn offences(misbehaviour: &[Misbehaviour]) -> Vec<abci::Misbehavior> {
    let offence = |offence: &Misbehaviour| abci::Misbehavior {
        // ABCI has no kind for conflicting proposals.
        r#type: abci::MisbehaviorType::DuplicateVote.into(),
        validator: Some(abci::Validator {
            address: address(&offence.offender),
            power: signed(offence.power),
        }),
        height: signed(offence.height),
        time: time(offence.time_ms),
        total_voting_power: signed(offence.total_power),
    };
    misbehaviour.iter().map(offence).collect()
}

pub fn init_chain(start: &ChainStart<'_>) -> abci::RequestInitChain {
    let update = |validator: &Validator| abci::ValidatorUpdate {
        pub_key: Some(PublicKey { sum: Some(public_key::Sum::Ed25519(validator.id.into())) }),
        power: signed(validator.power),
    };
    let consensus_params = match start.imported {
        Some(imported) => imported.consensus_params.clone(),
        // Only the age in heights binds.
        None => AppParams {
            evidence_max_age_blocks: signed(Evidence::MAX_AGE_HEIGHTS),
            evidence_max_bytes: i64::from(start.max_block_bytes).min(1 << 20),
            ..AppParams::with_max_bytes(start.max_block_bytes)
        },
    };
    let is_listed = |_: &&Validator| start.imported.is_none_or(|it| it.lists_validators);
    abci::RequestInitChain {
        time: time(start.time_ms),
        chain_id: start.chain_id.into(),
        consensus_params: Some(params::encode(&consensus_params)),
        validators: start.validators.iter().filter(is_listed).map(update).collect(),
        app_state_bytes: Bytes::copy_from_slice(start.app_state.as_bytes()),
        initial_height: start.imported.map_or(1, |it| signed(it.initial_height.0)),
    }
}

pub fn finalize_block(block: &Block<'_>) -> abci::RequestFinalizeBlock {
    abci::RequestFinalizeBlock {
        txs: block.txs.iter().map(|tx| Bytes::copy_from_slice(tx.bytes)).collect(),
        decided_last_commit: last_commit(block.voters),
        misbehavior: offences(block.misbehaviour),
        hash: Bytes::copy_from_slice(&block.id),
        height: signed(block.height),
        time: time(block.time_ms),
        next_validators_hash: digest(block.next_view),
        proposer_address: address(&block.proposer),
    }
}

pub fn prepare_proposal(proposal: &Proposal<'_>, max_bytes: usize) -> abci::RequestPrepareProposal {
    let extend = |vote: abci::VoteInfo| abci::ExtendedVoteInfo {
        validator: vote.validator,
        block_id_flag: vote.block_id_flag,
        ..Default::default()
    };
    let votes = proposal.voters.iter().map(vote).map(extend).collect();
    abci::RequestPrepareProposal {
        max_tx_bytes: signed(max_bytes as u64),
        txs: proposal.txs.iter().copied().map(Bytes::copy_from_slice).collect(),
        local_last_commit: Some(abci::ExtendedCommitInfo { round: 0, votes }),
        misbehavior: offences(proposal.misbehaviour),
        height: signed(proposal.height),
        time: time(proposal.time_ms),
        next_validators_hash: digest(proposal.next_view),
        proposer_address: address(&proposal.proposer),
    }
}

pub fn process_proposal(proposal: &Proposal<'_>) -> abci::RequestProcessProposal {
    abci::RequestProcessProposal {
        txs: proposal.txs.iter().copied().map(Bytes::copy_from_slice).collect(),
        proposed_last_commit: last_commit(proposal.voters),
        misbehavior: offences(proposal.misbehaviour),
        hash: digest(proposal.id),
        height: signed(proposal.height),
        time: time(proposal.time_ms),
        next_validators_hash: digest(proposal.next_view),
        proposer_address: address(&proposal.proposer),
    }
}

pub fn validator(update: abci::ValidatorUpdate) -> Result<Validator, AppError> {
    let id = match update.pub_key.and_then(|key| key.sum) {
        Some(public_key::Sum::Ed25519(key)) => key.try_into().ok(),
        _ => None,
    };
    Ok(Validator {
        id: id.ok_or("it named a validator by something other than a 32-byte Ed25519 key")?,
        power: update.power.try_into().map_err(|_| "it gave a validator negative power")?,
    })
}

/// Every node ignores the same updates. To stop instead would let whoever can stake stop the chain.
fn usable_updates(updates: Vec<abci::ValidatorUpdate>) -> Vec<Validator> {
    let usable = |update| {
        let warn = |why: &AppError| tracing::warn!("ignored an update from the application: {why}");
        validator(update).inspect_err(warn).ok()
    };
    updates.into_iter().filter_map(usable).collect()
}

fn events(events: Vec<abci::Event>) -> Vec<Event> {
    let attribute = |abci::EventAttribute { key, value, index }| Attribute { key, value, index };
    let event = |event: abci::Event| Event {
        kind: event.r#type,
        attributes: event.attributes.into_iter().map(attribute).collect(),
    };
    events.into_iter().map(event).collect()
}

/// ABCI has two messages with these same fields.
macro_rules! tx_result {
    ($result:ident) => {
        TxResult {
            code: $result.code,
            data: $result.data.into(),
            log: $result.log,
            info: $result.info,
            gas_wanted: $result.gas_wanted,
            gas_used: $result.gas_used,
            events: events($result.events),
            codespace: $result.codespace,
        }
    };
}

pub fn checked(result: abci::ResponseCheckTx) -> TxResult {
    tx_result!(result)
}

/// An application that returns no results at all has succeeded with every transaction. With any other
/// wrong count, no result can be matched to its transaction. The state hash still guards the chain.
pub fn outcome(reply: abci::ResponseFinalizeBlock, tx_count: usize) -> Outcome {
    let mut outcome = Outcome {
        app_hash: reply.app_hash.into(),
        events: events(reply.events),
        validator_updates: usable_updates(reply.validator_updates),
        ..Outcome::default()
    };
    let results = reply.tx_results.len();
    if [0, tx_count].contains(&results) {
        for (index, result) in reply.tx_results.into_iter().enumerate() {
            outcome.txs.set(index, tx_result!(result));
        }
    } else {
        let why = format!("the application returned {results} results for {tx_count} transactions");
        tracing::warn!("{why}, so they are ignored");
        (0..tx_count).for_each(|index| outcome.txs.set(index, TxResult::unknown(&why)));
    }
    outcome
}

pub fn answer(reply: abci::ResponseQuery) -> Answer {
    let steps = reply.proof_ops.into_iter().flat_map(|proof| proof.ops);
    Answer {
        code: reply.code,
        log: reply.log,
        info: reply.info,
        codespace: reply.codespace,
        index: reply.index,
        key: reply.key.into(),
        value: reply.value.into(),
        proof: steps.map(|op| ProofOp { kind: op.r#type, key: op.key, data: op.data }).collect(),
        height: unsigned(reply.height),
    }
}
