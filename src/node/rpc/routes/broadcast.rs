//! The `broadcast_tx_*` methods.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::json::{Text, object, upper_hex};
use super::{Outcome, shapes};
use crate::app::TxResult;
use crate::chain::{Height, TxId};
use crate::node::queue::{self, Reply};
use crate::node::rpc::jsonrpc::{Broadcast, Error, Tx};
use crate::node::rpc::{Server, wait};
use crate::node::storage::ExecutedBlock;
use crate::protocol::Refusal;

const MAX_WAITERS: usize = 10_000;

/// Where a transaction executed, and what came of it.
type Executed = (Height, TxResult);

/// The calls that wait for a transaction to execute, each under a number of its own.
#[derive(Default)]
pub struct Waiters {
    numbers: Cell<u64>,
    waiting: RefCell<BTreeMap<(TxId, u64), Reply<Executed>>>,
}

/// Takes a waiter away again, however its call ends.
struct Registration<'a>(&'a Waiters, (TxId, u64));

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.0.waiting.borrow_mut().remove(&self.1);
    }
}

impl Waiters {
    pub fn resolve(&self, block: &ExecutedBlock) {
        let mut waiting = self.waiting.borrow_mut();
        for (index, id) in (0..).zip(block.body.tx_ids()) {
            if waiting.is_empty() {
                return;
            }
            for (_, reply) in waiting.extract_if((*id, 0)..=(*id, u64::MAX), |_, _| true) {
                reply.send((block.header.height, block.results.tx(index).clone()));
            }
        }
    }

    fn register(&self, tx: TxId, reply: Reply<Executed>) -> Result<Registration<'_>, Error> {
        let mut waiting = self.waiting.borrow_mut();
        if waiting.len() >= MAX_WAITERS {
            return Err(Error::failed(format!(
                "{MAX_WAITERS} calls are already waiting for a commit; use broadcast_tx_sync"
            )));
        }
        let key = (tx, self.numbers.replace(self.numbers.get() + 1));
        waiting.insert(key, reply);
        Ok(Registration(self, key))
    }
}

pub async fn broadcast(server: &Server, until: Broadcast, tx: Tx) -> Outcome {
    let (bytes, limit) =
        (tx.batch.largest_tx_bytes(), server.node.handle.genesis().params.consensus.max_tx_bytes);
    if bytes > limit {
        return Err(Error::failed(Refusal::TxTooLarge { bytes, limit }));
    }
    let wait_ms = match until {
        Broadcast::Check => 0,
        Broadcast::Commit => server.node.handle.config().rpc.commit_timeout_ms,
    };
    let deadline = Instant::now() + Duration::from_millis(wait_ms);
    let check = server.check(&tx.batch, deadline).await?.pop();
    let check = check.ok_or_else(|| Error::failed("the application gave no verdict"))?;
    let hash = upper_hex(tx.sha256);
    if until == Broadcast::Check {
        if check.code == 0 {
            server.offer(&tx.batch, deadline).await?;
        }
        return server.node.encode(&object! {
            "code": check.code,
            "data": upper_hex(&check.data),
            "log": &check.log,
            "codespace": &check.codespace,
            "hash": hash,
        });
    }
    let (height, result) =
        if check.code == 0 { commit(server, &tx, deadline).await? } else { Default::default() };
    server.node.encode(&object! {
        "check_tx": shapes::tx_result(&check),
        "tx_result": shapes::tx_result(&result),
        "hash": hash,
        "height": Text(height),
    })
}

async fn commit(server: &Server, tx: &Tx, deadline: Instant) -> Result<Executed, Error> {
    let (reply, executed) = queue::oneshot();
    let _registration = server.waiters.register(tx.batch.tx_ids()[0], reply)?;
    server.offer(&tx.batch, deadline).await?;
    wait::until(deadline, executed).await.flatten().ok_or_else(|| {
        Error::failed(format!(
            "timed out waiting for tx to be included in a block; it is still in the mempool, with hash {}",
            upper_hex(tx.sha256)
        ))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waiters_over_the_limit_are_refused_until_one_leaves() {
        let waiters = Waiters::default();
        let register = || waiters.register(TxId::of(b"a=1"), queue::oneshot().0).ok();
        let mut held: Vec<_> = std::iter::from_fn(register).take(2 * MAX_WAITERS).collect();
        assert_eq!(held.len(), MAX_WAITERS);
        held.pop();
        assert!(register().is_some());
    }
}
