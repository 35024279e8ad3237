//! Methods that describe the network: its genesis, its settings and its validators.

use serde_json::value::RawValue;

use super::json::{List, Text, object, time, upper_hex};
use super::{Outcome, shapes};
use crate::chain::Height;
use crate::node::rpc::Node;
use crate::node::rpc::jsonrpc::{Error, Page};
use crate::topology::Standing;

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

/// The view in force at the height being decided.
pub fn network(node: &Node) -> Outcome {
    let snapshot = node.handle.snapshot();
    let view = snapshot.plan.view();
    node.encode(&object! {
        "view": view.id,
        "validators": List(|| view.iter().map(|(index, member)| object! {
            "index": index,
            "id": member.entry.id,
            "name": &member.entry.name,
            "power": member.entry.power,
            "status": match member.standing {
                Standing::Active => "active",
                Standing::Suspended => "suspended",
            },
        })),
        "links": List(|| view.links.iter().map(|link| {
            (link.between[0], link.between[1], link.rtt_us.map(|rtt_us| f64::from(rtt_us) / 1000.0))
        })),
        "ring": snapshot.plan.ring(),
    })
}
