//! Methods that describe the network: its settings and its validators.

use std::cmp::Reverse;
use std::fmt::Display;

use super::json::{List, Text, object, upper_hex};
use super::{Node, Outcome, shapes};
use crate::chain::{AppParams, Height, SignedRequest};
use crate::node::rpc::jsonrpc::{Error, Page};
use crate::node::rpc::membership::{MAX_REQUEST_BYTES, NetworkState, RequestState};
use crate::protocol::OperationRefusal;

impl Node {
    /// A chain that was not imported has no such parameters, but clients require them.
    pub(super) fn or_default_params(&self, params: Option<AppParams>) -> AppParams {
        params.unwrap_or_else(|| AppParams {
            app_version: self.app_version(),
            ..AppParams::with_max_bytes(self.handle.limits().max_block_bytes)
        })
    }
}

pub fn consensus_params(node: &Node, height: Option<Height>) -> Outcome {
    let (height, status) = (node.resolve(height, 1)?, node.storage().status());
    let params = match status.params {
        Some(_) if height <= status.executed => {
            node.kept(height, node.storage().checkpoint(height)?)?.params
        }
        latest => latest,
    };
    node.encode(&object! {
        "block_height": Text(height),
        "consensus_params": shapes::consensus_params(node.or_default_params(params)),
    })
}

pub fn validators(node: &Node, height: Option<Height>, page: Page) -> Outcome {
    let height = node.resolve(height, 1)?;
    let view = node.kept(height, node.storage().view(height)?)?;
    let mut members: Vec<_> = view.iter().map(|(index, member)| (index, &member.entry)).collect();
    if node.handle.genesis().imported.is_some() {
        members.sort_by_cached_key(|(_, entry)| (Reverse(entry.power), shapes::address(&entry.id)));
    }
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
    let rules =
        node.storage().status().last.map_or(0, |last| last.version).max(genesis.first_rules());
    node.encode(&NetworkState::new(genesis, rules, &snapshot, &membership))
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
