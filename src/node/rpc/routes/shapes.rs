//! The chain's types in CometBFT's shapes. What CometBFT has no field for goes in extra ones.

use serde::Serialize;

use super::json::{EMPTY_LIST, List, Text, base64, base64_or_null, object, time, upper_hex};
use crate::app::{Event, TxResult};
use crate::chain::{
    AppParams, BlockId, Body, Certificate, Genesis, Hash, Header, Height, NodeId, ValidatorUpdate,
};
use crate::node::storage::BlockResults;
use crate::node::tx_tree::TxTree;

/// The block protocol of CometBFT 0.38, which clients check for.
pub const BLOCK_PROTOCOL: &str = "11";

/// A header, with what its CometBFT form needs from elsewhere.
pub struct FullHeader<'a> {
    pub header: &'a Header,
    pub genesis: &'a Genesis,
    pub next_view: Option<Hash>,
    pub txs_root: Option<[u8; 32]>,
    pub author: Option<NodeId>,
    pub app_version: u64,
}

pub fn address(id: &NodeId) -> String {
    upper_hex(crate::app::comet::address(&id.0))
}

pub fn public_key(id: &NodeId) -> impl Serialize {
    object! { "type": "tendermint/PubKeyEd25519", "value": base64(&id.0) }
}

/// A block has no parts here, but clients insist on one.
pub fn block_id(id: Option<BlockId>) -> impl Serialize {
    let hash = id.map(|id| upper_hex(id.0)).unwrap_or_default();
    object! { "hash": hash.clone(), "parts": object! { "total": u8::from(id.is_some()), "hash": hash } }
}

/// CometBFT's first block has no parent, where ours names the genesis.
fn parent(full: &FullHeader<'_>) -> Option<BlockId> {
    (full.header.height > full.genesis.first_height()).then_some(full.header.parent)
}

pub fn header(full: &FullHeader<'_>) -> impl Serialize {
    let header = full.header;
    object! {
        "version": object! { "block": BLOCK_PROTOCOL, "app": Text(full.app_version) },
        "chain_id": &full.genesis.chain_id,
        "height": Text(header.height),
        "time": time(header.time_ms),
        "last_block_id": block_id(parent(full)),
        "last_commit_hash": "",
        "data_hash": full.txs_root.map(upper_hex).unwrap_or_default(),
        "validators_hash": upper_hex(header.view.0),
        "next_validators_hash": full.next_view.map(|view| upper_hex(view.0)).unwrap_or_default(),
        "consensus_hash": "",
        "app_hash": upper_hex(&header.app_hash),
        "last_results_hash": "",
        "evidence_hash": "",
        "proposer_address": full.author.as_ref().map_or_else(|| upper_hex([0; 20]), address),
        "encoded": borsh::to_vec(header).ok().map(upper_hex),
    }
}

/// `certificate` is missing before the first block, and for one that retention has dropped.
pub fn commit(
    height: Height,
    block: Option<BlockId>,
    certificate: Option<&Certificate>,
) -> impl Serialize {
    object! {
        "height": Text(height),
        "round": certificate.map_or(0, |certificate| certificate.subject.round.0),
        "block_id": block_id(block),
        "signatures": EMPTY_LIST,
        "certificate": certificate.map(|certificate| object! {
            "parent": upper_hex(certificate.subject.instance.parent.0),
            "signers": List(move || certificate.signers.iter()),
            "signature": upper_hex(certificate.signature.0),
        }),
    }
}

pub fn block(full: &FullHeader<'_>, body: &Body, last: Option<&Certificate>) -> impl Serialize {
    object! {
        "header": header(full),
        "data": object! { "txs": List(move || body.txs().map(base64)) },
        "evidence": object! { "evidence": EMPTY_LIST },
        "last_commit": commit(full.header.height.minus(1), parent(full), last),
    }
}

pub fn events(events: &[Event]) -> impl Serialize {
    List(move || {
        events.iter().map(|event| {
            object! {
                "type": &event.kind,
                "attributes": List(move || event.attributes.iter().map(|attribute| object! {
                    "key": &attribute.key, "value": &attribute.value, "index": attribute.index,
                })),
            }
        })
    })
}

pub fn tx_result(result: &TxResult) -> impl Serialize {
    object! {
        "code": result.code,
        "data": base64_or_null(&result.data),
        "log": &result.log,
        "info": &result.info,
        "gas_wanted": Text(result.gas_wanted),
        "gas_used": Text(result.gas_used),
        "events": events(&result.events),
        "codespace": &result.codespace,
    }
}

/// `tx` is the transaction at `index` in `tree`.
pub fn tx_proof(tree: &TxTree, index: usize, tx: &[u8]) -> impl Serialize {
    object! {
        "root_hash": upper_hex(tree.root()),
        "data": base64(tx),
        "proof": object! {
            "total": Text(tree.leaves().len()),
            "index": Text(index),
            "leaf_hash": tree.leaves().get(index).map(|leaf| base64(leaf)),
            "aunts": List(move || tree.path(index).map(|aunt| base64(aunt))),
        },
    }
}

pub fn tx_results(results: &BlockResults, tx_count: u32) -> impl Serialize {
    List(move || (0..tx_count).map(|index| tx_result(results.tx(index))))
}

pub fn validator_updates(updates: &[ValidatorUpdate]) -> impl Serialize {
    List(move || {
        updates.iter().map(|update| {
            object! {
                "pub_key": object! { "Sum": object! {
                    "type": "tendermint.crypto.PublicKey_Ed25519",
                    "value": object! { "ed25519": base64(&update.id.0) },
                }},
                "power": Text(update.power),
            }
        })
    })
}

pub fn consensus_params(params: AppParams) -> impl Serialize {
    object! {
        "block": object! { "max_bytes": Text(params.max_bytes), "max_gas": Text(params.max_gas) },
        "evidence": object! {
            "max_age_num_blocks": Text(params.evidence_max_age_blocks),
            "max_age_duration": Text(params.evidence_max_age_ns),
            "max_bytes": Text(params.evidence_max_bytes),
        },
        "validator": object! { "pub_key_types": params.pub_key_types },
        "version": object! { "app": Text(params.app_version) },
        "abci": object! { "vote_extensions_enable_height": "0" },
    }
}
