//! The methods, with their parameters checked.

use std::sync::Arc;

use sha2::{Digest, Sha256};

use super::params::Encoding;
use super::query::Query;
use super::{Error, Params};
use crate::app;
use crate::chain::{Batch, Height, SignedRequest};
use crate::node::rpc::membership::MAX_REQUEST_BYTES;

pub const USAGE: &[&str] = &[
    "abci_info",
    "abci_query?path=_&data=_&height=_&prove=_",
    "block?height=_",
    "block_by_hash?hash=_",
    "block_results?height=_",
    "block_search?query=_&page=_&per_page=_&order_by=_",
    "blockchain?minHeight=_&maxHeight=_",
    "broadcast_request?request=_",
    "broadcast_tx_async?tx=_",
    "broadcast_tx_commit?tx=_",
    "broadcast_tx_sync?tx=_",
    "check_tx?tx=_",
    "commit?height=_",
    "consensus_params?height=_",
    "consensus_state",
    "diagnosis",
    "genesis",
    "genesis_chunked?chunk=_",
    "header?height=_",
    "header_by_hash?hash=_",
    "health",
    "net_info",
    "network",
    "num_unconfirmed_txs",
    "status",
    "tx?hash=_&prove=_",
    "tx_search?query=_&prove=_&page=_&per_page=_&order_by=_",
    "unconfirmed_txs?limit=_",
    "validators?height=_&page=_&per_page=_",
];

const DEFAULT_PER_PAGE: u64 = 30;
const MAX_PER_PAGE: u64 = 100;

#[derive(Debug, PartialEq)]
pub enum Call {
    Read(Read),
    ConsensusState,
    Diagnosis,
    Broadcast(Broadcast, Tx),
    CheckTx(Tx),
    UnconfirmedTxs { limit: usize },
    Request(Box<SignedRequest>),
    Subscribe(Query),
    Unsubscribe(Query),
    UnsubscribeAll,
}

/// A call that changes nothing. A missing height means the latest.
#[derive(Debug, PartialEq)]
pub enum Read {
    Health,
    Status,
    Genesis,
    NetInfo,
    Network,
    NumUnconfirmedTxs,
    AbciInfo,
    AbciQuery(app::Query),
    Block(Option<Height>),
    BlockResults(Option<Height>),
    Blockchain { min: Option<u64>, max: Option<u64> },
    Commit(Option<Height>),
    ConsensusParams(Option<Height>),
    Header(Option<Height>),
    Validators(Option<Height>, Page),
    Tx { hash: [u8; 32], prove: bool },
    TxSearch { search: Search, prove: bool },
    BlockSearch(Search),
    BlockByHash([u8; 32]),
    HeaderByHash([u8; 32]),
    GenesisChunk(u64),
}

#[derive(Debug, PartialEq)]
pub struct Search {
    pub query: Query,
    pub page: Page,
    pub descending: bool,
}

/// What a broadcast waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Broadcast {
    Check,
    Commit,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Tx {
    /// The transaction alone.
    pub batch: Arc<Batch>,
    pub sha256: [u8; 32],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Page {
    number: u64,
    size: u64,
}

impl Call {
    /// Each method reads its parameters in CometBFT's order, since they may come by position.
    pub fn new(method: &str, mut params: Params) -> Result<Self, Error> {
        let params = &mut params;
        Ok(match method {
            "broadcast_tx_async" | "broadcast_tx_sync" => {
                Self::Broadcast(Broadcast::Check, Tx::new(params)?)
            }
            "broadcast_tx_commit" => Self::Broadcast(Broadcast::Commit, Tx::new(params)?),
            "check_tx" => Self::CheckTx(Tx::new(params)?),
            "unconfirmed_txs" => {
                Self::UnconfirmedTxs { limit: page_size(params, "limit")? as usize }
            }
            "broadcast_request" => Self::Request(signed_request(params)?),
            "consensus_state" => Self::ConsensusState,
            "diagnosis" => Self::Diagnosis,
            "subscribe" => Self::Subscribe(query(params)?),
            "unsubscribe" => Self::Unsubscribe(query(params)?),
            "unsubscribe_all" => Self::UnsubscribeAll,
            _ => Self::Read(Read::new(method, params)?),
        })
    }
}

impl Read {
    fn new(method: &str, params: &mut Params) -> Result<Self, Error> {
        Ok(match method {
            "health" => Self::Health,
            "status" => Self::Status,
            "genesis" => Self::Genesis,
            "net_info" => Self::NetInfo,
            "network" => Self::Network,
            "num_unconfirmed_txs" => Self::NumUnconfirmedTxs,
            "abci_info" => Self::AbciInfo,
            "abci_query" => Self::AbciQuery(app::Query {
                path: params.string("path")?.unwrap_or_default(),
                data: params.bytes("data", Encoding::Hex)?,
                height: params.number("height")?.unwrap_or(0),
                prove: params.flag("prove")?,
            }),
            "block" => Self::Block(params.height()?),
            "block_results" => Self::BlockResults(params.height()?),
            "blockchain" => Self::Blockchain {
                min: params.number("minHeight")?.filter(|height| *height > 0),
                max: params.number("maxHeight")?.filter(|height| *height > 0),
            },
            "commit" => Self::Commit(params.height()?),
            "consensus_params" => Self::ConsensusParams(params.height()?),
            "header" => Self::Header(params.height()?),
            "validators" => Self::Validators(params.height()?, Page::new(params)?),
            "tx" => Self::Tx { hash: params.digest("hash")?, prove: params.flag("prove")? },
            "tx_search" => {
                let (query, prove) = (query(params)?, params.flag("prove")?);
                Self::TxSearch { search: Search::new(query, params, false)?, prove }
            }
            "block_search" => Self::BlockSearch(Search::new(query(params)?, params, true)?),
            "block_by_hash" => Self::BlockByHash(params.digest("hash")?),
            "header_by_hash" => Self::HeaderByHash(params.digest("hash")?),
            "genesis_chunked" => Self::GenesisChunk(params.number("chunk")?.unwrap_or(0)),
            _ => return Err(Error::unknown_method(method)),
        })
    }
}

fn signed_request(params: &mut Params) -> Result<Box<SignedRequest>, Error> {
    let bytes =
        Some(params.bytes("request", Encoding::Hex)?).filter(|b| b.len() <= MAX_REQUEST_BYTES);
    bytes.and_then(|bytes| borsh::from_slice(&bytes).ok()).ok_or_else(|| {
        Error::invalid_params("request must be a signed request in Borsh; use `duet net`")
    })
}

fn query(params: &mut Params) -> Result<Query, Error> {
    let text = params.string("query")?.unwrap_or_default();
    Query::parse(text)
        .map_err(|complaint| Error::failed(format!("failed to parse query: {complaint}")))
}

impl Search {
    fn new(query: Query, params: &mut Params, descending_by_default: bool) -> Result<Self, Error> {
        let page = Page::new(params)?;
        let descending = match params.string("order_by")?.as_deref() {
            None | Some("") => descending_by_default,
            Some("asc") => false,
            Some("desc") => true,
            Some(_) => return Err(Error::invalid_params("order_by must be asc or desc")),
        };
        Ok(Self { query, page, descending })
    }
}

impl Tx {
    fn new(params: &mut Params) -> Result<Self, Error> {
        let tx = params.bytes("tx", Encoding::Base64)?;
        let batch =
            Batch::from_txs(&[&tx]).map_err(|_| Error::invalid_params("tx is missing or empty"))?;
        Ok(Self { batch: Arc::new(batch), sha256: Sha256::digest(&tx).into() })
    }
}

fn page_size(params: &mut Params, name: &str) -> Result<u64, Error> {
    Ok(params.number(name)?.filter(|size| *size > 0).unwrap_or(DEFAULT_PER_PAGE).min(MAX_PER_PAGE))
}

impl Page {
    fn new(params: &mut Params) -> Result<Self, Error> {
        let number = params.number("page")?.unwrap_or(1);
        Ok(Self { number, size: page_size(params, "per_page")? })
    }

    pub fn of<T>(self, items: &[T]) -> Result<&[T], Error> {
        let (number, size) = (self.number, self.size as usize);
        let pages = items.len().div_ceil(size).max(1);
        if !(1..=pages as u64).contains(&number) {
            return Err(Error::failed(format!(
                "page should be within [1, {pages}] range, given {number}"
            )));
        }
        Ok(items.chunks(size).nth(number as usize - 1).unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_method_in_the_index_exists() {
        for usage in USAGE {
            let method = usage.split('?').next().unwrap();
            let call = Call::new(method, Params::from_json(None).unwrap());
            assert!(!call.is_err_and(|error| error.is_unknown_method()), "{method}");
        }
    }

    #[test]
    fn pages_are_counted_from_one_and_end_with_the_items() {
        let page = |number| Page { number, size: 2 };
        assert_eq!(page(2).of(&[1, 2, 3]).unwrap(), [3]);
        assert!(page(1).of::<u8>(&[]).unwrap().is_empty());
        assert!(page(0).of(&[1]).is_err() && page(u64::MAX).of(&[1]).is_err());
    }
}
