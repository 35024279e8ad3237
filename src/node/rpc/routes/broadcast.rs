//! The `broadcast_tx_*` methods, and `check_tx`.

use std::time::{Duration, Instant};

use super::json::{Text, object, upper_hex};
use super::waiters::Executed;
use super::{Outcome, Service, shapes};
use crate::app::TxResult;
use crate::node::pending::Admission;
use crate::node::queue;
use crate::node::rpc::jsonrpc::{Broadcast, Error, Tx};
use crate::node::rpc::wait;
use crate::protocol::Refusal;

pub async fn broadcast(service: &Service, until: Broadcast, tx: Tx) -> Outcome {
    let (node, hash) = (&service.node, upper_hex(tx.sha256));
    check_size(service, &tx)?;
    if until == Broadcast::Check {
        let check = admit(service, &tx, Instant::now()).await?;
        return node.encode(&object! {
            "code": check.code,
            "data": upper_hex(&check.data),
            "log": &check.log,
            "codespace": &check.codespace,
            "hash": hash,
        });
    }
    let deadline =
        Instant::now() + Duration::from_millis(node.handle.config().rpc.commit_timeout_ms);
    let (reply, executed) = queue::oneshot();
    let _registration = service.waiters.register(tx.batch.tx_ids()[0], reply)?;
    let (check, mut outcome) = (admit(service, &tx, deadline).await?, Executed::default());
    if check.code == 0 {
        outcome = wait::until(deadline, executed).await.flatten().ok_or_else(|| {
            Error::failed(format!(
                "timed out waiting for tx to be included in a block; it is still in the mempool, with hash {hash}"
            ))
        })??;
    }
    node.encode(&object! {
        "check_tx": shapes::tx_result(&check),
        "tx_result": shapes::tx_result(&outcome.1),
        "hash": hash,
        "height": Text(outcome.0),
    })
}

/// The application's check alone. The transaction does not enter the mempool.
pub async fn check_tx(service: &Service, tx: Tx) -> Outcome {
    check_size(service, &tx)?;
    let verdict = service.checker.check(vec![tx.batch]).await?.swap_remove(0);
    service.node.encode(&shapes::tx_result(&verdict))
}

fn check_size(service: &Service, tx: &Tx) -> Result<(), Error> {
    let (bytes, limit) = (tx.batch.largest_tx_bytes(), service.node.handle.limits().max_tx_bytes);
    if bytes > limit {
        return Err(Error::failed(Refusal::TxTooLarge { bytes, limit }));
    }
    Ok(())
}

async fn admit(service: &Service, tx: &Tx, deadline: Instant) -> Result<TxResult, Error> {
    service.node.drops.forget(&tx.sha256);
    match service.admit(&tx.batch, deadline).await? {
        Admission::Checked(verdict) => Ok(verdict),
        // The words are CometBFT's, which the Cosmos SDK looks for.
        Admission::Known if service.node.handle.genesis().imported.is_some() => {
            Err(Error::failed("tx already exists in cache"))
        }
        Admission::Known => Ok(TxResult::default()),
    }
}
