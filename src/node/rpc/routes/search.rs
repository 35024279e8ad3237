//! `tx_search` and `block_search`.
//!
//! The index answers conditions of equal text, and those on the height. For any other condition the
//! blocks that remain are read. Both steps have a bound, and a search that passes it is refused.

use std::ops::RangeInclusive;
use std::sync::Arc;

use serde_json::value::{RawValue, to_raw_value};

use super::json::{Text, object};
use super::txs::{self, Attributes, BLOCK_HEIGHT_KEY, EVENT_KEY, HASH_KEY, HEIGHT_KEY};
use super::{Node, Outcome, blocks};
use crate::chain::{Body, Height};
use crate::node::rpc::jsonrpc::query::Query;
use crate::node::rpc::jsonrpc::{Error, Search};
use crate::node::storage::{BlockResults, Place, Term};

/// The most places that a search takes from the index, or finds.
const MAX_PLACES: usize = 100_000;

/// The most blocks, and their bytes, that a search reads to judge conditions.
const MAX_READ_BLOCKS: usize = 2000;
const MAX_READ_BYTES: usize = 256_000_000;

/// Of the results on one page.
const MAX_PAGE_BYTES: usize = 128_000_000;

fn too_wide(height_key: &str) -> Error {
    Error::failed(format!(
        "the query covers over {MAX_PLACES} results, or needs over {MAX_READ_BLOCKS} blocks or \
         {MAX_READ_BYTES} bytes read; narrow it with {height_key}, or with a rarer attribute = '…'"
    ))
}

/// The places that have all of `terms`, in order; `None` if there are too many to list.
fn look_up(
    node: &Node,
    terms: &[Term],
    heights: &RangeInclusive<u64>,
) -> Result<Option<Vec<Place>>, Error> {
    let index = node.storage().event_index().ok_or_else(|| {
        Error::failed(
            "events are not indexed here; see storage.tx_index and storage.event_index in the \
             node's config.toml",
        )
    })?;
    Ok(index.find(terms, Height(*heights.start())..=Height(*heights.end()), MAX_PLACES)?)
}

pub fn block_with_id(node: &Node, id: &[u8; 32]) -> Result<Option<Height>, Error> {
    let places = look_up(node, &[Term::block_id(id)], &kept_heights(node))?;
    Ok(places.and_then(|places| Some(places.first()?.0)))
}

fn kept_heights(node: &Node) -> RangeInclusive<u64> {
    let status = node.storage().status();
    status.earliest.0..=status.executed.0
}

/// The heights that `query` allows, the terms that it asks for, and whether those are all it asks.
fn plan(
    node: &Node,
    query: &Query,
    (height_key, kind): (&str, &str),
    term: fn(&str, &str) -> Term,
) -> (RangeInclusive<u64>, Vec<Term>, bool) {
    let heights = query.range_of(height_key, kept_heights(node));
    let is_exact = heights.is_some()
        && query.allows(EVENT_KEY, kind)
        && query.inexact_keys().all(|key| key == height_key);
    let attributes = query.equalities().filter(|(key, _)| ![height_key, EVENT_KEY].contains(key));
    let terms = attributes.map(|(key, value)| term(key, value)).collect();
    (heights.unwrap_or_else(|| kept_heights(node)), terms, is_exact)
}

/// Reads each block once, as long as the heights come in order.
struct Blocks<'a> {
    node: &'a Node,
    last: Option<(Height, Arc<Body>, Arc<BlockResults>)>,
}

impl Blocks<'_> {
    fn get(&mut self, height: Height) -> Result<(&Body, &BlockResults), Error> {
        let (node, storage) = (self.node, self.node.storage());
        let block = match self.last.take().filter(|(last, ..)| *last == height) {
            Some(block) => block,
            None => {
                let body = node.kept(height, storage.body(height)?)?;
                (height, body, node.kept(height, storage.results(height)?)?)
            }
        };
        let (_, body, results) = self.last.insert(block);
        Ok((body, results))
    }
}

fn find_txs(node: &Node, query: &Query, blocks: &mut Blocks<'_>) -> Result<Vec<Place>, Error> {
    // As in CometBFT, a hash settles the matter whatever else the query says.
    if let Some(text) = query.required(HASH_KEY) {
        let mut hash = [0; 32];
        hex::decode_to_slice(text, &mut hash)
            .map_err(|_| Error::invalid_params("tx.hash must be 64 hexadecimal digits"))?;
        return Ok(txs::locate(node, &hash)?.into_iter().collect());
    }
    let (heights, mut terms, is_exact) = plan(node, query, (HEIGHT_KEY, "Tx"), Term::of_tx);
    // One block needs no index, and all of its attributes count.
    let mut to_read: Vec<Height> = if heights.end() <= heights.start() {
        heights.map(Height).collect()
    } else {
        let is_exact = is_exact && !terms.is_empty();
        terms.extend(terms.is_empty().then(Term::block_with_txs));
        let places = look_up(node, &terms, &heights)?.ok_or_else(|| too_wide(HEIGHT_KEY))?;
        if is_exact {
            return Ok(places);
        }
        places.into_iter().map(|(height, _)| height).collect()
    };
    to_read.dedup();
    let (mut found, mut read_bytes) = (Vec::new(), 0);
    for height in &to_read {
        if to_read.len() > MAX_READ_BLOCKS
            || read_bytes > MAX_READ_BYTES
            || found.len() > MAX_PLACES
        {
            return Err(too_wide(HEIGHT_KEY));
        }
        let (body, results) = blocks.get(*height)?;
        read_bytes += body.tx_bytes();
        let matching = (0..).zip(body.txs()).filter(|(index, tx)| {
            !results.is_duplicate(*index)
                && Attributes::of_tx(*height, tx, results.tx(*index)).satisfy(query)
        });
        found.extend(matching.map(|(index, _)| (*height, index)));
    }
    Ok(found)
}

/// One page of `found`, each as `encode` gives it.
fn page<T: Copy>(
    node: &Node,
    search: &Search,
    mut found: Vec<T>,
    mut encode: impl FnMut(T) -> Result<Box<RawValue>, Error>,
) -> Result<Vec<Box<RawValue>>, Error> {
    if search.descending {
        found.reverse();
    }
    let mut bytes = 0;
    let within_bounds = |item: &T| {
        if bytes > MAX_PAGE_BYTES {
            return Err(Error::failed(format!(
                "the page is over {MAX_PAGE_BYTES} bytes; lower per_page"
            )));
        }
        node.check_room(bytes)?;
        encode(*item).inspect(|json| bytes += json.get().len())
    };
    search.page.of(&found)?.iter().map(within_bounds).collect()
}

pub fn txs(node: &Node, search: &Search, prove: bool) -> Outcome {
    let mut blocks = Blocks { node, last: None };
    let found = find_txs(node, &search.query, &mut blocks)?;
    let (total, mut tree) = (found.len(), (None, None));
    let shown = page(node, search, found, |(height, index)| {
        let (body, results) = blocks.get(height)?;
        if tree.0 != Some(height) {
            tree = (Some(height), txs::tree(prove, body, results));
        }
        let tx = body.txs().nth(index as usize).unwrap_or_default();
        to_raw_value(&txs::shape((height, index), tx, results.tx(index), tree.1.as_ref()))
            .map_err(Error::failed)
    })?;
    node.encode(&object! { "txs": shown, "total_count": Text(total) })
}

fn find_blocks(node: &Node, query: &Query) -> Result<Vec<Height>, Error> {
    let (heights, terms, is_exact) =
        plan(node, query, (BLOCK_HEIGHT_KEY, "NewBlock"), Term::of_block);
    let candidates: Option<Vec<Height>> = if terms.is_empty() || heights.is_empty() {
        Some(heights.map(Height).take(MAX_PLACES + 1).collect())
    } else {
        look_up(node, &terms, &heights)?.map(|places| places.iter().map(|place| place.0).collect())
    };
    let most = if is_exact { MAX_PLACES } else { MAX_READ_BLOCKS };
    let candidates =
        candidates.filter(|it| it.len() <= most).ok_or_else(|| too_wide(BLOCK_HEIGHT_KEY))?;
    if is_exact {
        return Ok(candidates);
    }
    let mut found = Vec::new();
    for height in candidates {
        let results = node.kept(height, node.storage().results(height)?)?;
        found
            .extend(Attributes::of_block(height, &results.events).satisfy(query).then_some(height));
    }
    Ok(found)
}

pub fn blocks(node: &Node, search: &Search) -> Outcome {
    let found = find_blocks(node, &search.query)?;
    let total = found.len();
    let shown = page(node, search, found, |height| {
        serde_json::from_slice(&blocks::block(node, Some(height))?).map_err(Error::failed)
    })?;
    node.encode(&object! { "blocks": shown, "total_count": Text(total) })
}
