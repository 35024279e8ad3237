//! The `tx` method, and the attributes by which queries select them.

use std::collections::BTreeMap;

use serde::Serialize;
use sha2::{Digest, Sha256};

use super::json::{Text, base64, object, upper_hex};
use super::{Node, Outcome, shapes};
use crate::app::{Event, TxResult};
use crate::chain::{Body, Height};
use crate::node::rpc::jsonrpc::Error;
use crate::node::rpc::jsonrpc::query::Query;
use crate::node::storage::{BlockResults, Place};
use crate::node::tx_tree::TxTree;

pub const EVENT_KEY: &str = "tm.event";
pub const HASH_KEY: &str = "tx.hash";
pub const HEIGHT_KEY: &str = "tx.height";
pub const BLOCK_HEIGHT_KEY: &str = "block.height";

/// The values of each `type.key` in some events.
#[derive(Serialize)]
pub struct Attributes(BTreeMap<String, Vec<String>>);

impl Attributes {
    /// `kind` is the value of `tm.event`.
    pub fn new(kind: &str, events: &[Event]) -> Self {
        let mut attributes = Self(BTreeMap::new());
        for event in events.iter().filter(|event| !event.kind.is_empty()) {
            for attribute in &event.attributes {
                attributes
                    .add(&format!("{}.{}", event.kind, attribute.key), attribute.value.clone());
            }
        }
        attributes.add(EVENT_KEY, kind.to_owned());
        attributes
    }

    pub fn of_tx(height: Height, tx: &[u8], result: &TxResult) -> Self {
        let mut attributes = Self::new("Tx", &result.events);
        attributes.add(HASH_KEY, upper_hex(Sha256::digest(tx)));
        attributes.add(HEIGHT_KEY, height.to_string());
        attributes
    }

    pub fn of_block(height: Height, events: &[Event]) -> Self {
        let mut attributes = Self::new("NewBlock", events);
        attributes.add(BLOCK_HEIGHT_KEY, height.to_string());
        attributes
    }

    fn add(&mut self, key: &str, value: String) {
        self.0.entry(key.to_owned()).or_default().push(value);
    }

    pub fn satisfy(&self, query: &Query) -> bool {
        query.matches(|key| self.0.get(key).into_iter().flatten().map(String::as_str))
    }
}

#[derive(Serialize)]
struct WithProof<T, P> {
    #[serde(flatten)]
    tx: T,
    #[serde(skip_serializing_if = "Option::is_none")]
    proof: Option<P>,
}

/// It has a proof if it is given the block's `tree`.
pub fn shape(
    (height, index): Place,
    tx: &[u8],
    result: &TxResult,
    tree: Option<&TxTree>,
) -> impl Serialize {
    WithProof {
        tx: object! {
            "hash": upper_hex(Sha256::digest(tx)),
            "height": Text(height),
            "index": index,
            "tx_result": shapes::tx_result(result),
            "tx": base64(tx),
        },
        proof: tree.map(|tree| shapes::tx_proof(tree, index as usize, tx)),
    }
}

/// The tree for proofs, if they are wanted and the header has a `data_hash` to check them against.
pub fn tree(prove: bool, body: &Body, results: &BlockResults) -> Option<TxTree> {
    (prove && results.txs_root.is_some()).then(|| TxTree::of(body.txs()))
}

pub fn locate(node: &Node, hash: &[u8; 32]) -> Result<Option<(Height, u32)>, Error> {
    if !node.storage().indexes_txs() {
        return Err(Error::failed(
            "transaction indexing is disabled; see storage.tx_index in the node's config.toml",
        ));
    }
    Ok(node.storage().find_tx(hash)?)
}

pub fn tx(node: &Node, hash: &[u8; 32], prove: bool) -> Outcome {
    let missing = || {
        let why = node.drops.why(hash).map(|why| format!(": {why}")).unwrap_or_default();
        Error::failed(format!("tx ({}) not found{why}", upper_hex(hash)))
    };
    let (height, index) = locate(node, hash)?.ok_or_else(missing)?;
    let body = node.kept(height, node.storage().body(height)?)?;
    let results = node.kept(height, node.storage().results(height)?)?;
    let tx = body.txs().nth(index as usize).ok_or_else(missing)?;
    node.encode(&shape(
        (height, index),
        tx,
        results.tx(index),
        tree(prove, &body, &results).as_ref(),
    ))
}
