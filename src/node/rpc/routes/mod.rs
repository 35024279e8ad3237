//! What each JSON-RPC method does, and on which thread.

mod application;
mod blocks;
pub mod broadcast;
pub mod json;
mod network;
pub mod shapes;
mod status;
pub mod txs;

use std::sync::Arc;

use bytes::Bytes;
use serde::Serialize;

use self::json::object;
use super::http::{Pieces, UploadError};
use super::jsonrpc::{Call, Error, Id, Message, Read, Request};
use super::{Node, Server};

/// A result as JSON.
pub type Outcome = Result<Bytes, Error>;

/// Longer requests are parsed by a worker.
const INLINE_PARSE_BYTES: usize = 32_000;

/// Replies up to this size are given even when slow clients have spent the budget for replies.
const SMALL_REPLY_BYTES: usize = 64_000;

/// What a call of a batch holds until the last is answered, even if its text is two bytes.
const BATCHED_CALL_BYTES: usize = 640;

impl Server {
    pub(super) async fn parse<T: Send + 'static>(
        &self,
        bytes: Vec<u8>,
        parse: impl FnOnce(&[u8]) -> T + Send + 'static,
    ) -> Result<T, Error> {
        if bytes.len() <= INLINE_PARSE_BYTES {
            return Ok(parse(&bytes));
        }
        Ok(self.light.run(move || parse(&bytes)).await?)
    }

    /// The reply to a whole message, which is empty if it held only notifications. The calls of a
    /// batch run one after another, so its transactions reach the mempool in order.
    pub(super) async fn answer_all(
        &self,
        message: Message,
        answer: impl AsyncFn(Option<&Id>, Call) -> Outcome,
    ) -> Pieces {
        let mut held = self.request_bytes.empty_share();
        let (requests, is_batch) = match message {
            Message::Single(request) => (vec![request], false),
            Message::Batch(requests) if !held.grow(requests.len() * BATCHED_CALL_BYTES) => {
                (vec![Request::refused(Error::failed(UploadError::Busy))], false)
            }
            Message::Batch(requests) => (requests, true),
        };
        let (mut replies, mut reply_bytes) = (Pieces::default(), 0);
        for request in requests {
            let outcome = async {
                let call = request.call?;
                self.node.check_room(reply_bytes)?;
                answer(request.id.as_ref(), call).await
            };
            let outcome = outcome.await;
            if let Some(id) = request.id {
                let reply = id.reply(outcome);
                reply_bytes += reply.bytes();
                if is_batch {
                    replies.push(if replies.is_empty() { "[" } else { "," });
                }
                replies.append(reply);
            }
            glommio::yield_if_needed().await;
        }
        if is_batch && !replies.is_empty() {
            replies.push("]\n");
        }
        replies
    }

    pub(super) async fn answer(&self, call: Call) -> Outcome {
        match call {
            Call::Read(read) => self.read(read).await,
            Call::Broadcast(until, tx) => broadcast::broadcast(self, until, tx).await,
            Call::Request(request) => network::broadcast_request(&self.node, request).await,
            Call::Subscribe(_) | Call::Unsubscribe(_) | Call::UnsubscribeAll => {
                Err(Error::failed("subscriptions need a WebSocket; connect to /websocket"))
            }
        }
    }

    async fn read(&self, read: Read) -> Outcome {
        let workers = match read {
            Read::Health | Read::Status | Read::NumUnconfirmedTxs => return self.node.read(read),
            Read::AbciInfo | Read::AbciQuery(_) => &self.app,
            Read::NetInfo
            | Read::Blockchain { .. }
            | Read::Commit(_)
            | Read::ConsensusParams(_)
            | Read::Header(_)
            | Read::Validators(..) => &self.light,
            Read::Genesis
            | Read::Network
            | Read::Block(_)
            | Read::BlockResults(_)
            | Read::Tx(_)
            | Read::TxSearch { .. } => &self.heavy,
        };
        let node = Arc::clone(&self.node);
        workers.run(move || node.read(read)).await?
    }
}

impl Node {
    fn read(&self, read: Read) -> Outcome {
        match read {
            Read::Health => self.encode(&object! {}),
            Read::Status => status::status(self),
            Read::NetInfo => status::net_info(self),
            Read::NumUnconfirmedTxs => status::num_unconfirmed_txs(self),
            Read::Genesis => network::genesis(self),
            Read::Network => network::network(self),
            Read::ConsensusParams(height) => network::consensus_params(self, height),
            Read::Validators(height, page) => network::validators(self, height, page),
            Read::AbciInfo => application::info(self),
            Read::AbciQuery(query) => application::query(self, &query),
            Read::Block(height) => blocks::block(self, height),
            Read::BlockResults(height) => blocks::block_results(self, height),
            Read::Blockchain { min, max } => blocks::blockchain(self, min, max),
            Read::Commit(height) => blocks::commit(self, height),
            Read::Header(height) => blocks::header(self, height),
            Read::Tx(hash) => txs::tx(self, &hash),
            Read::TxSearch { query, page, descending } => {
                txs::search(self, &query, page, descending)
            }
        }
    }

    /// Refuses a reply of this size if other clients have yet to read too much.
    fn check_room(&self, reply_bytes: usize) -> Result<(), Error> {
        if reply_bytes > SMALL_REPLY_BYTES && self.reply_bytes.is_spent() {
            return Err(Error::failed(
                "the node holds too many large replies that have not been read; retry shortly",
            ));
        }
        Ok(())
    }

    pub(super) fn encode(&self, result: &impl Serialize) -> Outcome {
        let mut json = serde_json::to_vec(result).map_err(Error::failed)?;
        self.check_room(json.len())?;
        json.shrink_to_fit();
        Ok(self.reply_bytes.charge(json))
    }
}
