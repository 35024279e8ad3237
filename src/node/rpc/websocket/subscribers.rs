//! Subscriptions. One either gets every event that matches, or is cancelled with the reason.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::sync::Arc;

use soketto::base::OpCode;

use super::events::Events;
use super::frames::Close;
use super::outbox::{Outbox, Outgoing};
use crate::chain::Height;
use crate::node::rpc::budget::Budget;
use crate::node::rpc::jsonrpc::query::Query;
use crate::node::rpc::jsonrpc::{Error, Id};
use crate::node::rpc::routes::Service;
use crate::node::rpc::wait::Signal;
use crate::node::storage::ExecutedBlock;

/// Blocks that wait for their events to be encoded.
const MAX_BACKLOG_BYTES: usize = 128_000_000;
const MAX_BACKLOG_BLOCKS: usize = 1024;

const SLOW_CLIENT: &str = "client is not pulling messages fast enough";
const SLOW_NODE: &str = "the node cannot encode events as fast as blocks commit";

struct Subscription {
    id: Id,
    query: Arc<Query>,
    outbox: Rc<Outbox>,
    /// The last height that was announced before it began.
    after: Height,
}

#[derive(Default)]
pub struct Subscribers {
    max_per_client: usize,
    numbers: Cell<u64>,
    active: RefCell<BTreeMap<u64, Subscription>>,
    announced: Cell<Height>,
    backlog: RefCell<VecDeque<Arc<ExecutedBlock>>>,
    filled: Signal,
}

impl Subscribers {
    pub fn new(max_per_client: usize) -> Self {
        Self { max_per_client, ..Self::default() }
    }

    pub(super) fn subscribe(&self, outbox: &Rc<Outbox>, id: Id, query: Query) -> Result<(), Error> {
        let mut active = self.active.borrow_mut();
        let own = || active.values().filter(|other| Rc::ptr_eq(&other.outbox, outbox));
        if own().any(|other| other.query.text() == query.text()) {
            return Err(Error::failed("already subscribed"));
        }
        if own().count() >= self.max_per_client {
            return Err(Error::failed(format!(
                "a connection may have {} subscriptions (rpc.max_subscriptions)",
                self.max_per_client
            )));
        }
        let (query, outbox, after) = (Arc::new(query), Rc::clone(outbox), self.announced.get());
        active.insert(
            self.numbers.replace(self.numbers.get() + 1),
            Subscription { id, query, outbox, after },
        );
        Ok(())
    }

    /// Ends the client's subscription to `query`, or all of them.
    pub(super) fn unsubscribe(
        &self,
        outbox: &Rc<Outbox>,
        query: Option<&Query>,
    ) -> Result<(), Error> {
        let ends = |_: &u64, it: &mut Subscription| {
            Rc::ptr_eq(&it.outbox, outbox)
                && query.is_none_or(|query| query.text() == it.query.text())
        };
        match self.active.borrow_mut().extract_if(.., ends).count() {
            0 => Err(Error::failed("subscription not found")),
            _ => Ok(()),
        }
    }

    pub(in crate::node::rpc) fn announce(&self, block: Arc<ExecutedBlock>) {
        let previous = self.announced.replace(block.header.height);
        if self.active.borrow().is_empty() {
            return;
        }
        let mut backlog = self.backlog.borrow_mut();
        let bytes: usize = backlog.iter().map(|block| block.header.body_bytes as usize).sum();
        let has_gap = previous != Height(0) && previous.next() != block.header.height;
        if has_gap || bytes > MAX_BACKLOG_BYTES || backlog.len() >= MAX_BACKLOG_BLOCKS {
            backlog.clear();
            return self.cancel(|_| true, SLOW_NODE);
        }
        backlog.push_back(block);
        self.filled.raise();
    }

    pub(in crate::node::rpc) async fn publish(&self, service: &Service) {
        let client_bytes = service.node.handle.config().rpc.max_unread_bytes;
        let budget = Budget::new(2 * client_bytes);
        loop {
            let block = self.filled.when(|| self.backlog.borrow_mut().pop_front()).await;
            self.cancel_slow_clients(&budget, client_bytes);
            let (numbers, queries): (Vec<u64>, Vec<_>) = (self.active.borrow().iter())
                .filter(|(_, it)| it.after < block.header.height)
                .map(|(number, it)| (*number, Arc::clone(&it.query)))
                .unzip();
            let (node, budget) = (Arc::clone(&service.node), budget.clone());
            let events = service.events.run(move || Events::of(&node, &block, &queries, &budget));
            match events.await.map_err(Error::from).flatten() {
                Ok(events) => self.deliver(&numbers, &Rc::new(events)),
                Err(_) => self.cancel(|_| true, "the node cannot read a block"),
            }
        }
    }

    fn deliver(&self, numbers: &[u64], events: &Rc<Events>) {
        let active = self.active.borrow();
        for (place, number) in
            numbers.iter().enumerate().filter(|(place, _)| events.bytes_picked_by(*place) > 0)
        {
            if let Some(Subscription { id, query, outbox, .. }) = active.get(number) {
                let query_json = serde_json::Value::from(query.text()).to_string();
                outbox.push(Outgoing::Events {
                    id: id.clone(),
                    query_json,
                    events: Rc::clone(events),
                    place,
                });
            }
        }
    }

    /// Cancels the clients that are too far behind, and the slowest if all together are.
    fn cancel_slow_clients(&self, budget: &Budget, client_bytes: usize) {
        let worst =
            self.active.borrow().values().map(|it| it.outbox.event_bytes()).max().unwrap_or(0);
        let limit = if budget.is_spent() { worst.saturating_sub(1) } else { usize::MAX };
        self.cancel(|outbox| outbox.event_bytes() > limit.min(client_bytes), SLOW_CLIENT);
    }

    /// Closes the connections too, since some clients never notice the error alone.
    fn cancel(&self, must_go: impl Fn(&Outbox) -> bool, reason: &'static str) {
        let cancelled: Vec<_> =
            self.active.borrow_mut().extract_if(.., |_, it| must_go(&it.outbox)).collect();
        for (_, Subscription { id, outbox, .. }) in &cancelled {
            outbox.drop_events();
            outbox.push(Outgoing::Frame(
                OpCode::Text,
                id.reply(Err(Error::cancelled(reason))),
                None,
            ));
        }
        for (_, Subscription { outbox, .. }) in cancelled {
            outbox.push(Outgoing::Close(Close(1013, reason)));
        }
    }
}
