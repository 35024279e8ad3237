//! The `tx` method, and the attributes by which queries select them.

use std::collections::BTreeMap;

use serde::Serialize;
use sha2::{Digest, Sha256};

use super::json::{Text, base64, object, upper_hex};
use super::{Node, Outcome, shapes};
use crate::app::{Event, TxResult};
use crate::chain::Height;
use crate::node::rpc::jsonrpc::Error;
use crate::node::rpc::jsonrpc::query::Query;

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

pub fn shape(height: Height, index: u32, tx: &[u8], result: &TxResult) -> impl Serialize {
    object! {
        "hash": upper_hex(Sha256::digest(tx)),
        "height": Text(height),
        "index": index,
        "tx_result": shapes::tx_result(result),
        "tx": base64(tx),
    }
}

pub fn locate(node: &Node, hash: &[u8; 32]) -> Result<Option<(Height, u32)>, Error> {
    if !node.storage().indexes_txs() {
        return Err(Error::failed(
            "transaction indexing is disabled; see storage.tx_index in the node's config.toml",
        ));
    }
    Ok(node.storage().find_tx(hash)?)
}

pub fn tx(node: &Node, hash: &[u8; 32]) -> Outcome {
    let missing = || {
        let why = node.drops.why(hash).map(|why| format!(": {why}")).unwrap_or_default();
        Error::failed(format!("tx ({}) not found{why}", upper_hex(hash)))
    };
    let (height, index) = locate(node, hash)?.ok_or_else(missing)?;
    let body = node.kept(height, node.storage().body(height)?)?;
    let results = node.kept(height, node.storage().results(height)?)?;
    let tx = body.txs().nth(index as usize).ok_or_else(missing)?;
    node.encode(&shape(height, index, tx, results.tx(index)))
}
