//! The `broadcast_tx_commit` calls that wait for their transactions to execute.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use crate::app::TxResult;
use crate::chain::{Height, TxId};
use crate::node::queue::Reply;
use crate::node::rpc::jsonrpc::Error;
use crate::node::storage::ExecutedBlock;

const MAX_WAITERS: usize = 10_000;

/// Where a transaction executed, and what came of it.
pub type Executed = (Height, TxResult);

type Waiter = Reply<Result<Executed, Error>>;

/// Several calls may wait for one transaction, so each also has a number.
#[derive(Default)]
pub struct Waiters {
    numbers: Cell<u64>,
    waiting: RefCell<BTreeMap<(TxId, u64), Waiter>>,
}

/// Takes a waiter away again, however its call ends.
pub struct Registration<'a>(&'a Waiters, (TxId, u64));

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
                reply.send(Ok((block.header.height, block.results.tx(index).clone())));
            }
        }
    }

    pub fn fail(&self, tx: TxId, why: &str) {
        for (_, reply) in
            self.waiting.borrow_mut().extract_if((tx, 0)..=(tx, u64::MAX), |_, _| true)
        {
            reply.send(Err(Error::failed(format!("the transaction did not execute: {why}"))));
        }
    }

    pub fn register(&self, tx: TxId, reply: Waiter) -> Result<Registration<'_>, Error> {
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::node::queue;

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
