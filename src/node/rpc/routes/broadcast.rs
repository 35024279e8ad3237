//! The `broadcast_tx_*` methods.

use std::time::{Duration, Instant};

use super::json::{Text, object, upper_hex};
use super::waiters::Executed;
use super::{Outcome, Service, shapes};
use crate::node::queue;
use crate::node::rpc::jsonrpc::{Broadcast, Error, Tx};
use crate::node::rpc::wait;
use crate::protocol::Refusal;

pub async fn broadcast(service: &Service, until: Broadcast, tx: Tx) -> Outcome {
    let (bytes, limit) =
        (tx.batch.largest_tx_bytes(), service.node.handle.genesis().params.consensus.max_tx_bytes);
    if bytes > limit {
        return Err(Error::failed(Refusal::TxTooLarge { bytes, limit }));
    }
    let wait_ms = match until {
        Broadcast::Check => 0,
        Broadcast::Commit => service.node.handle.config().rpc.commit_timeout_ms,
    };
    let deadline = Instant::now() + Duration::from_millis(wait_ms);
    let check = service.check(&tx.batch, deadline).await?.pop();
    let check = check.ok_or_else(|| Error::failed("the application gave no verdict"))?;
    let hash = upper_hex(tx.sha256);
    if until == Broadcast::Check {
        if check.code == 0 {
            service.offer(&tx.batch, deadline).await?;
        }
        return service.node.encode(&object! {
            "code": check.code,
            "data": upper_hex(&check.data),
            "log": &check.log,
            "codespace": &check.codespace,
            "hash": hash,
        });
    }
    let (height, result) =
        if check.code == 0 { commit(service, &tx, deadline).await? } else { Default::default() };
    service.node.encode(&object! {
        "check_tx": shapes::tx_result(&check),
        "tx_result": shapes::tx_result(&result),
        "hash": hash,
        "height": Text(height),
    })
}

async fn commit(service: &Service, tx: &Tx, deadline: Instant) -> Result<Executed, Error> {
    let (reply, executed) = queue::oneshot();
    let _registration = service.waiters.register(tx.batch.tx_ids()[0], reply)?;
    service.offer(&tx.batch, deadline).await?;
    wait::until(deadline, executed).await.flatten().ok_or_else(|| {
        Error::failed(format!(
            "timed out waiting for tx to be included in a block; it is still in the mempool, with hash {}",
            upper_hex(tx.sha256)
        ))
    })
}
