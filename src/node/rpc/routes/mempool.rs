//! The `unconfirmed_txs` method.

use std::sync::Arc;

use super::json::{List, Text, base64, object};
use super::{Outcome, Service};
use crate::node::rpc::jsonrpc::Error;

pub async fn unconfirmed_txs(service: &Service, limit: usize) -> Outcome {
    let node = Arc::clone(&service.node);
    let listed = node
        .handle
        .call(0, move |replica, _| replica.uncommitted().take(limit).cloned().collect::<Vec<_>>());
    let batches = listed.await.map_err(Error::failed)?;
    let encode = move || {
        let txs = || batches.iter().flat_map(|batch| batch.txs()).take(limit);
        node.check_room(txs().map(<[u8]>::len).sum())?;
        let snapshot = node.handle.snapshot();
        node.encode(&object! {
            "n_txs": Text(txs().count()),
            "total": Text(snapshot.mempool_txs),
            "total_bytes": Text(snapshot.mempool_bytes),
            "txs": List(|| txs().map(base64)),
        })
    };
    service.heavy.run(encode).await?
}
