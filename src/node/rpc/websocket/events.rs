//! The events of one block, encoded once for all who subscribe to them.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use serde::Serialize;

use crate::node::rpc::budget::Budget;
use crate::node::rpc::jsonrpc::Error;
use crate::node::rpc::jsonrpc::query::Query;
use crate::node::rpc::routes::Node;
use crate::node::rpc::routes::json::{Text, base64, object};
use crate::node::rpc::routes::shapes;
use crate::node::rpc::routes::txs::{Attributes, EVENT_KEY};
use crate::node::storage::ExecutedBlock;

pub struct Events {
    json: Bytes,
    /// Each event's fields in `json`, without the braces around them.
    spans: Vec<Range<usize>>,
    /// One for each query.
    picks: Vec<Picks>,
}

#[derive(Clone, Default)]
struct Picks {
    /// A bit for each event.
    bits: Vec<u64>,
    bytes: usize,
}

impl Events {
    pub fn of(
        node: &Node,
        block: &ExecutedBlock,
        queries: &[Arc<Query>],
        budget: &Budget,
    ) -> Result<Self, Error> {
        let picks = vec![Picks::default(); queries.len()];
        let mut encoder = Encoder { queries, json: Vec::new(), spans: Vec::new(), picks };
        encoder.add_block(node, block)?;
        if queries.iter().any(|query| query.allows(EVENT_KEY, "Tx")) {
            encoder.add_txs(block)?;
        }
        let Encoder { mut json, spans, picks, .. } = encoder;
        json.shrink_to_fit();
        Ok(Self { json: budget.charge(json), spans, picks })
    }

    pub fn bytes(&self) -> usize {
        self.json.len()
    }

    /// The events that match the query at this place, in order.
    pub fn picked_by(&self, place: usize) -> impl Iterator<Item = Bytes> {
        let bits = &self.picks[place].bits;
        let is_picked = |index: &usize| bits[index / 64] >> (index % 64) & 1 == 1;
        (0..64 * bits.len())
            .filter(is_picked)
            .map(|index| self.json.slice(self.spans[index].clone()))
    }

    pub fn bytes_picked_by(&self, place: usize) -> usize {
        self.picks[place].bytes
    }
}

struct Encoder<'a> {
    queries: &'a [Arc<Query>],
    json: Vec<u8>,
    spans: Vec<Range<usize>>,
    picks: Vec<Picks>,
}

impl Encoder<'_> {
    fn add_block(&mut self, node: &Node, block: &ExecutedBlock) -> Result<(), Error> {
        let (header, results) = (&block.header, &block.results);
        let (full, last) = (node.full_header(header)?, node.last_certificate(header)?);
        let value = object! {
            "block": shapes::block(&full, &block.body, last.as_deref()),
            "block_id": shapes::block_id(Some(header.id())),
            "result_finalize_block": object! {
                "events": shapes::events(&results.events),
                "tx_results": shapes::tx_results(results, header.tx_count),
                "validator_updates": shapes::validator_updates(&results.validator_updates),
                "app_hash": base64(&results.app_hash),
            },
        };
        self.add(
            "tendermint/event/NewBlock",
            &Attributes::new("NewBlock", &results.events),
            value,
        )?;
        let value = object! { "header": shapes::header(&full) };
        self.add("tendermint/event/NewBlockHeader", &Attributes::new("NewBlockHeader", &[]), value)
    }

    /// A duplicate did not run, so it is no event.
    fn add_txs(&mut self, block: &ExecutedBlock) -> Result<(), Error> {
        let (height, results) = (block.header.height, &block.results);
        for (index, tx) in
            (0..).zip(block.body.txs()).filter(|(index, _)| !results.is_duplicate(*index))
        {
            let result = results.tx(index);
            let value = object! { "TxResult": object! {
                "height": Text(height), "index": index, "tx": base64(tx), "result": shapes::tx_result(result),
            }};
            self.add("tendermint/event/Tx", &Attributes::of_tx(height, tx, result), value)?;
        }
        Ok(())
    }

    /// Encodes the event only if somebody wants it.
    fn add(
        &mut self,
        kind: &str,
        attributes: &Attributes,
        value: impl Serialize,
    ) -> Result<(), Error> {
        let queries = self.queries.iter().zip(&mut self.picks);
        let mut takers = queries.filter(|(query, _)| attributes.satisfy(query)).peekable();
        if takers.peek().is_none() {
            return Ok(());
        }
        let (index, start) = (self.spans.len(), self.json.len());
        let event =
            object! { "data": object! { "type": kind, "value": value }, "events": attributes };
        serde_json::to_writer(&mut self.json, &event).map_err(Error::failed)?;
        self.spans.push(start + 1..self.json.len() - 1);
        for (_, picks) in takers {
            picks.bits.resize(index / 64 + 1, 0);
            picks.bits[index / 64] |= 1 << (index % 64);
            picks.bytes += self.json.len() - start;
        }
        Ok(())
    }
}
