//! Methods that find transactions, and the attributes by which queries select them.

use std::collections::BTreeMap;

use serde::Serialize;
use sha2::{Digest, Sha256};

use super::json::{List, Text, base64, object, upper_hex};
use super::{Node, Outcome, shapes};
use crate::app::{Event, TxResult};
use crate::chain::Height;
use crate::node::rpc::jsonrpc::query::Query;
use crate::node::rpc::jsonrpc::{Error, Page};

pub const EVENT_KEY: &str = "tm.event";
const HASH_KEY: &str = "tx.hash";
const HEIGHT_KEY: &str = "tx.height";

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

    fn add(&mut self, key: &str, value: String) {
        self.0.entry(key.to_owned()).or_default().push(value);
    }

    pub fn satisfy(&self, query: &Query) -> bool {
        query.matches(|key| self.0.get(key).into_iter().flatten().map(String::as_str))
    }
}

fn shape(height: Height, index: u32, tx: &[u8], result: &TxResult) -> impl Serialize {
    object! {
        "hash": upper_hex(Sha256::digest(tx)),
        "height": Text(height),
        "index": index,
        "tx_result": shapes::tx_result(result),
        "tx": base64(tx),
    }
}

fn locate(node: &Node, hash: &[u8; 32]) -> Result<Option<(Height, u32)>, Error> {
    if !node.storage().indexes_txs() {
        return Err(Error::failed(
            "transaction indexing is disabled; see storage.tx_index in the node's config.toml",
        ));
    }
    Ok(node.storage().find_tx(hash)?)
}

pub fn tx(node: &Node, hash: &[u8; 32]) -> Outcome {
    let missing = || Error::failed(format!("tx ({}) not found", upper_hex(hash)));
    let (height, index) = locate(node, hash)?.ok_or_else(missing)?;
    let body = node.kept(height, node.storage().body(height)?)?;
    let results = node.kept(height, node.storage().results(height)?)?;
    let tx = body.txs().nth(index as usize).ok_or_else(missing)?;
    node.encode(&shape(height, index, tx, results.tx(index)))
}

/// The one block that `query` can match in, and the one transaction if it names a hash. Events
/// have no index, so a query must narrow itself down that far.
fn scope(node: &Node, query: &Query) -> Result<Option<(Height, Option<u32>)>, Error> {
    if let Some(text) = query.required(HASH_KEY) {
        let mut hash = [0; 32];
        hex::decode_to_slice(text, &mut hash)
            .map_err(|_| Error::invalid_params("tx.hash must be 64 hexadecimal digits"))?;
        return Ok(locate(node, &hash)?.map(|(height, index)| (height, Some(index))));
    }
    let height = query.required(HEIGHT_KEY).ok_or_else(|| {
        Error::invalid_params(
            "events are not indexed, so the query must have tx.hash = '…' or tx.height = …",
        )
    })?;
    let executed = node.storage().status().executed;
    let height = height.parse().ok().map(Height).filter(|height| *height <= executed);
    Ok(height.map(|height| (height, None)))
}

pub fn search(node: &Node, query: &Query, page: Page, descending: bool) -> Outcome {
    let Some((height, only)) = scope(node, query)? else {
        return node.encode(&object! { "txs": page.of::<()>(&[])?, "total_count": "0" });
    };
    let body = node.kept(height, node.storage().body(height)?)?;
    let results = node.kept(height, node.storage().results(height)?)?;
    // As in CometBFT, a hash settles the matter whatever else the query says.
    let selected = |(index, tx): &(u32, &[u8])| match only {
        Some(only) => *index == only,
        None => {
            !results.is_duplicate(*index)
                && Attributes::of_tx(height, tx, results.tx(*index)).satisfy(query)
        }
    };
    let mut found: Vec<_> = (0..).zip(body.txs()).filter(selected).collect();
    if descending {
        found.reverse();
    }
    let shown = page.of(&found)?;
    node.encode(&object! {
        "txs": List(|| shown.iter().map(|(index, tx)| shape(height, *index, tx, results.tx(*index)))),
        "total_count": Text(found.len()),
    })
}
