//! Consensus parameters, as ABCI carries them.

use tendermint_proto::google::protobuf::Duration;
use tendermint_proto::v0_38::types;

use crate::chain::AppParams;

const NS_PER_S: i64 = 1_000_000_000;

pub fn encode(params: &AppParams) -> types::ConsensusParams {
    let age_ns = params.evidence_max_age_ns;
    types::ConsensusParams {
        block: Some(types::BlockParams { max_bytes: params.max_bytes, max_gas: params.max_gas }),
        evidence: Some(types::EvidenceParams {
            max_age_num_blocks: params.evidence_max_age_blocks,
            max_age_duration: Some(Duration {
                seconds: age_ns / NS_PER_S,
                nanos: (age_ns % NS_PER_S) as i32,
            }),
            max_bytes: params.evidence_max_bytes,
        }),
        validator: Some(types::ValidatorParams { pub_key_types: params.pub_key_types.clone() }),
        version: Some(types::VersionParams { app: params.app_version }),
        abci: Some(types::AbciParams { vote_extensions_enable_height: 0 }),
    }
}

/// A section that the update leaves out stays as it is.
pub fn apply(update: types::ConsensusParams, params: &mut AppParams) {
    if let Some(block) = update.block {
        (params.max_bytes, params.max_gas) = (block.max_bytes, block.max_gas);
    }
    if let Some(evidence) = update.evidence {
        let age = evidence.max_age_duration.unwrap_or_default();
        params.evidence_max_age_blocks = evidence.max_age_num_blocks;
        params.evidence_max_age_ns =
            age.seconds.saturating_mul(NS_PER_S).saturating_add(age.nanos.into());
        params.evidence_max_bytes = evidence.max_bytes;
    }
    if let Some(validator) = update.validator {
        params.pub_key_types = validator.pub_key_types;
    }
    if let Some(version) = update.version {
        params.app_version = version.app;
    }
}

pub fn enable_vote_extensions(params: &types::ConsensusParams) -> bool {
    params.abci.is_some_and(|abci| abci.vote_extensions_enable_height != 0)
}
