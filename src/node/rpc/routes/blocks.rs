//! Methods that read executed blocks.

use std::sync::Arc;

use super::json::{List, NULL, Text, base64, object};
use super::shapes::{self, FullHeader};
use super::{Node, Outcome, search};
use crate::chain::{Certificate, Header, Height};
use crate::node::rpc::jsonrpc::Error;

/// The most headers in one reply of `blockchain`, as in CometBFT.
const BLOCKCHAIN_HEADERS: u64 = 20;

impl Node {
    /// The height that a client asks for, which may be `lead` past the last executed one.
    pub(super) fn resolve(&self, height: Option<Height>, lead: u64) -> Result<Height, Error> {
        let executed = self.storage().status().executed;
        let (height, last) = (
            height.unwrap_or(executed.max(self.handle.genesis().first_height())),
            executed.plus(lead),
        );
        if height > last {
            return Err(Error::failed(format!(
                "height {height} must be less than or equal to the current blockchain height {last}"
            )));
        }
        Ok(height)
    }

    /// What storage gave for an executed height, which only retention can have taken away.
    pub(super) fn kept<T>(&self, height: Height, found: Option<T>) -> Result<T, Error> {
        found.ok_or_else(|| {
            let earliest = self.storage().status().earliest;
            Error::failed(format!("height {height} is not available, lowest height is {earliest}"))
        })
    }

    pub(in crate::node::rpc) fn full_header<'a>(
        &'a self,
        header: &'a Header,
    ) -> Result<FullHeader<'a>, Error> {
        let view = self.storage().view(header.height)?;
        let next_view = self.storage().view(header.height.next())?.map(|next| {
            if view.as_ref().is_some_and(|view| view.id == next.id) {
                header.view
            } else {
                next.hash()
            }
        });
        Ok(FullHeader {
            header,
            genesis: self.handle.genesis(),
            next_view,
            txs_root: self.storage().txs_root(header.height)?,
            author: view.and_then(|view| Some(view.member(header.author)?.entry.id)),
            app_version: self.app_version(),
        })
    }

    /// The certificate of the block before `header`.
    pub(in crate::node::rpc) fn last_certificate(
        &self,
        header: &Header,
    ) -> Result<Option<Arc<Certificate>>, Error> {
        Ok(self.storage().commit(header.height.minus(1))?.map(|(_, certificate)| certificate))
    }

    fn committed(&self, height: Option<Height>) -> Result<(Arc<Header>, Arc<Certificate>), Error> {
        let height = self.resolve(height, 0)?;
        self.kept(height, self.storage().commit(height)?)
    }
}

pub fn block(node: &Node, height: Option<Height>) -> Outcome {
    let (header, _) = node.committed(height)?;
    node.check_room(header.body_bytes as usize)?;
    let body = node.kept(header.height, node.storage().body(header.height)?)?;
    let (full, last) = (node.full_header(&header)?, node.last_certificate(&header)?);
    node.encode(&object! {
        "block_id": shapes::block_id(Some(header.id())),
        "block": shapes::block(&full, &body, last.as_deref()),
    })
}

/// As in CometBFT, an unknown block is no error.
pub fn block_by_hash(node: &Node, hash: &[u8; 32]) -> Outcome {
    match search::block_with_id(node, hash)? {
        Some(height) => block(node, Some(height)),
        None => node.encode(&object! { "block_id": shapes::block_id(None), "block": NULL }),
    }
}

pub fn header_by_hash(node: &Node, hash: &[u8; 32]) -> Outcome {
    match search::block_with_id(node, hash)? {
        Some(height) => header(node, Some(height)),
        None => node.encode(&object! { "header": NULL }),
    }
}

pub fn header(node: &Node, height: Option<Height>) -> Outcome {
    let (header, _) = node.committed(height)?;
    node.encode(&object! { "header": shapes::header(&node.full_header(&header)?) })
}

pub fn commit(node: &Node, height: Option<Height>) -> Outcome {
    let (header, certificate) = node.committed(height)?;
    let full = node.full_header(&header)?;
    node.encode(&object! {
        "signed_header": object! {
            "header": shapes::header(&full),
            "commit": shapes::commit(header.height, Some(header.id()), Some(&certificate)),
        },
        "canonical": true,
    })
}

pub fn block_results(node: &Node, height: Option<Height>) -> Outcome {
    let (header, _) = node.committed(height)?;
    let results = node.kept(header.height, node.storage().results(header.height)?)?;
    node.encode(&object! {
        "height": Text(header.height),
        "txs_results": (header.tx_count > 0).then(|| shapes::tx_results(&results, header.tx_count)),
        "finalize_block_events": shapes::events(&results.events),
        "validator_updates": shapes::validator_updates(&results.validator_updates),
        "consensus_param_updates": results.params.clone().map(shapes::consensus_params),
        "app_hash": base64(&results.app_hash),
    })
}

pub fn blockchain(node: &Node, min: Option<u64>, max: Option<u64>) -> Outcome {
    let status = node.storage().status();
    let max = max.unwrap_or(u64::MAX).min(status.executed.0);
    let min =
        min.unwrap_or(1).max(status.earliest.0).max((max + 1).saturating_sub(BLOCKCHAIN_HEADERS));
    if min > max {
        return Err(Error::failed(format!(
            "min height {min} can't be greater than max height {max}"
        )));
    }
    let headers = (min..=max).rev().map(|height| Ok(node.committed(Some(Height(height)))?.0));
    let headers = headers.collect::<Result<Vec<_>, Error>>()?;
    let full =
        headers.iter().map(|header| node.full_header(header)).collect::<Result<Vec<_>, _>>()?;
    node.encode(&object! {
        "last_height": Text(status.executed),
        "block_metas": List(|| full.iter().map(|full| object! {
            "block_id": shapes::block_id(Some(full.header.id())),
            "block_size": Text(full.header.body_bytes),
            "header": shapes::header(full),
            "num_txs": Text(full.header.tx_count),
        })),
    })
}
