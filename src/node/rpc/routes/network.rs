//! Methods that describe the network: its genesis, its settings and its validators.

use std::fmt::Display;

use serde_json::value::RawValue;

use super::json::{List, Text, object, time, upper_hex};
use super::{Node, Outcome, shapes};
use crate::chain::{Height, SignedRequest};
use crate::node::rpc::jsonrpc::{Error, Page};
use crate::node::rpc::membership::{MAX_REQUEST_BYTES, NetworkState, RequestState};
use crate::protocol::OperationRefusal;

pub fn genesis(node: &Node) -> Outcome {
    let genesis = &**node.handle.genesis();
    let validators = genesis.validators.iter();
    node.encode(&object! { "genesis": object! {
        "genesis_time": time(genesis.time_ms),
        "chain_id": &genesis.chain_id,
        "initial_height": "1",
        "consensus_params": shapes::consensus_params(&genesis.params.consensus, node.app_version()),
        "validators": List(|| validators.clone().map(|entry| object! {
            "address": shapes::address(&entry.id),
            "pub_key": shapes::public_key(&entry.id),
            "power": Text(entry.power),
            "name": &entry.name,
        })),
        "app_hash": "",
        "app_state": app_state(&genesis.app_state)?,
        "duet": genesis,
    }})
}

/// CometBFT's is JSON, and ours is any text.
fn app_state(text: &str) -> Result<Option<Box<RawValue>>, Error> {
    if text.is_empty() {
        return Ok(None);
    }
    let json =
        RawValue::from_string(text.to_owned()).or_else(|_| serde_json::value::to_raw_value(text));
    json.map(Some).map_err(Error::failed)
}

pub fn consensus_params(node: &Node, height: Option<Height>) -> Outcome {
    let params = &node.handle.genesis().params.consensus;
    node.encode(&object! {
        "block_height": Text(node.resolve(height, 1)?),
        "consensus_params": shapes::consensus_params(params, node.app_version()),
    })
}

pub fn validators(node: &Node, height: Option<Height>, page: Page) -> Outcome {
    let height = node.resolve(height, 1)?;
    let view = node.kept(height, node.storage().view(height)?)?;
    let members: Vec<_> = view.iter().map(|(index, member)| (index, &member.entry)).collect();
    let shown = page.of(&members)?;
    node.encode(&object! {
        "block_height": Text(height),
        "validators": List(|| shown.iter().map(|(index, entry)| object! {
            "address": shapes::address(&entry.id),
            "pub_key": shapes::public_key(&entry.id),
            "voting_power": Text(entry.power),
            "proposer_priority": "0",
            "index": index,
            "bls_key": upper_hex(entry.vote_key.0),
            "bls_possession": upper_hex(entry.possession.0),
        })),
        "count": Text(shown.len()),
        "total": Text(members.len()),
    })
}

pub fn network(node: &Node) -> Outcome {
    let (genesis, snapshot) = (node.handle.genesis(), node.handle.snapshot());
    let membership = node.storage().membership();
    node.encode(&NetworkState::new(
        genesis.chain_id.clone(),
        genesis.params,
        &snapshot,
        &membership,
    ))
}

/// A client repeats this call until the reply has a height. It is an error if the request is
/// rejected, whether at once or when its block executes.
pub async fn broadcast_request(node: &Node, request: Box<SignedRequest>) -> Outcome {
    let id = request.id();
    let rejected = |why: &dyn Display| Error::failed(format!("the request is rejected: {why}"));
    if let Some(receipt) = node.storage().membership().receipt(&id) {
        receipt.rejection.map_or(Ok(()), |why| Err(rejected(&why)))?;
        return node.encode(&RequestState { id, accepted: true, height: Some(receipt.height) });
    }
    let submitted = node
        .handle
        .call(MAX_REQUEST_BYTES, move |replica, now| replica.submit_request(now, &request));
    let accepted = match submitted.await.map_err(Error::failed)? {
        Ok(()) => true,
        Err(OperationRefusal::Busy | OperationRefusal::CatchingUp) => false,
        Err(why) => return Err(rejected(&why)),
    };
    node.encode(&RequestState { id, accepted, height: None })
}
