//! Takes each JSON-RPC call to its method, on the thread that suits it.

use std::sync::Arc;

use super::json::object;
use super::{
    Node, Outcome, Service, application, blocks, broadcast, genesis, mempool, network, search,
    status, txs,
};
use crate::node::rpc::budget::TOO_MANY_REQUESTS;
use crate::node::rpc::jsonrpc::{Call, Error, Id, Message, Read, Request};
use crate::node::rpc::pieces::Pieces;

/// Longer requests are parsed by a worker.
const INLINE_PARSE_BYTES: usize = 32_000;

/// The memory that each call of a batch takes until the whole batch is answered, however short it is.
const BATCHED_CALL_BYTES: usize = 640;

impl Service {
    pub async fn parse<T: Send + 'static>(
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
    pub async fn answer_all(
        &self,
        message: Message,
        answer: impl AsyncFn(Option<&Id>, Call) -> Outcome,
    ) -> Pieces {
        let mut held = self.request_bytes.empty_share();
        let (requests, is_batch) = match message {
            Message::Single(request) => (vec![request], false),
            Message::Batch(requests) if !held.grow(requests.len() * BATCHED_CALL_BYTES) => {
                (vec![Request::refused(Error::failed(TOO_MANY_REQUESTS))], false)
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

    pub async fn answer(&self, call: Call) -> Outcome {
        match call {
            Call::Read(read) => self.read(read).await,
            Call::ConsensusState => super::consensus::state(self).await,
            Call::Diagnosis => super::diagnosis::serve(self).await,
            Call::Broadcast(until, tx) => broadcast::broadcast(self, until, tx).await,
            Call::CheckTx(tx) => broadcast::check_tx(self, tx).await,
            Call::UnconfirmedTxs { limit } => mempool::unconfirmed_txs(self, limit).await,
            Call::Request(request) => network::broadcast_request(&self.node, request).await,
            Call::Subscribe(_) | Call::Unsubscribe(_) | Call::UnsubscribeAll => {
                Err(Error::failed("subscriptions need a WebSocket; connect to /websocket"))
            }
        }
    }

    async fn read(&self, read: Read) -> Outcome {
        let workers = match read {
            Read::Health | Read::Status | Read::NumUnconfirmedTxs => return self.node.read(read),
            Read::AbciInfo | Read::AbciQuery(_) => &self.queries,
            Read::NetInfo
            | Read::Blockchain { .. }
            | Read::Commit(_)
            | Read::ConsensusParams(_)
            | Read::Header(_)
            | Read::HeaderByHash(_)
            | Read::Validators(..) => &self.light,
            Read::Genesis
            | Read::Network
            | Read::Block(_)
            | Read::BlockResults(_)
            | Read::Tx { .. }
            | Read::GenesisChunk(_)
            | Read::BlockByHash(_)
            | Read::BlockSearch(_)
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
            Read::Genesis => genesis::whole(self),
            Read::GenesisChunk(chunk) => genesis::chunk(self, chunk),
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
            Read::Tx { hash, prove } => txs::tx(self, &hash, prove),
            Read::BlockByHash(hash) => blocks::block_by_hash(self, &hash),
            Read::HeaderByHash(hash) => blocks::header_by_hash(self, &hash),
            Read::TxSearch { search, prove } => search::txs(self, &search, prove),
            Read::BlockSearch(it) => search::blocks(self, &it),
        }
    }
}
