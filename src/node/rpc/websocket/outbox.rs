//! What waits to be written to one WebSocket.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::rc::Rc;

use futures_lite::io::BufWriter;
use futures_lite::{AsyncWrite, AsyncWriteExt};
use soketto::base::OpCode;

use super::events::Events;
use super::frames::{self, Close};
use crate::node::rpc::budget::Share;
use crate::node::rpc::jsonrpc::Id;
use crate::node::rpc::pieces::Pieces;
use crate::node::rpc::wait::Signal;

const WRITE_BUFFER_BYTES: usize = 64 * 1024;

pub enum Outgoing {
    /// With the place of the request that it answers, if any: a client that does not read its
    /// replies is not read from either.
    Frame(OpCode, Pieces, Option<Share>),
    /// The events that the subscription with this place in `events` has picked.
    Events {
        id: Id,
        query_json: String,
        events: Rc<Events>,
        place: usize,
    },
    Close(Close),
}

impl Outgoing {
    fn reply_bytes(&self) -> usize {
        if let Self::Frame(_, payload, _) = self { payload.bytes() } else { 0 }
    }
}

#[derive(Default)]
pub struct Outbox {
    /// Each with its part of `event_bytes`.
    queue: RefCell<VecDeque<(Outgoing, usize)>>,
    /// A block's events stay in memory as a whole, so the first subscription counts them all, and
    /// each further one those that it has picked.
    event_bytes: Cell<usize>,
    reply_bytes: Cell<usize>,
    filled: Signal,
    /// Raised whenever something has been written.
    pub drained: Signal,
}

impl Outbox {
    pub fn push(&self, item: Outgoing) {
        let mut queue = self.queue.borrow_mut();
        let weight = match (&item, queue.back()) {
            (
                Outgoing::Events { events, place, .. },
                Some((Outgoing::Events { events: last, .. }, _)),
            ) if Rc::ptr_eq(events, last) => events.bytes_picked_by(*place),
            (Outgoing::Events { events, .. }, _) => events.bytes(),
            _ => 0,
        };
        self.event_bytes.update(|bytes| bytes + weight);
        self.reply_bytes.update(|bytes| bytes + item.reply_bytes());
        queue.push_back((item, weight));
        self.filled.raise();
    }

    pub fn event_bytes(&self) -> usize {
        self.event_bytes.get()
    }

    pub fn reply_bytes(&self) -> usize {
        self.reply_bytes.get()
    }

    pub fn drop_events(&self) {
        self.queue.borrow_mut().retain(|(item, _)| !matches!(item, Outgoing::Events { .. }));
        self.event_bytes.set(0);
    }

    fn pop(&self) -> Option<Outgoing> {
        let (item, weight) = self.queue.borrow_mut().pop_front()?;
        self.event_bytes.update(|bytes| bytes - weight);
        self.reply_bytes.update(|bytes| bytes - item.reply_bytes());
        Some(item)
    }

    /// Writes until it has sent a close frame.
    pub async fn write_to(&self, sink: impl AsyncWrite + Unpin) -> io::Result<()> {
        let mut sink = BufWriter::with_capacity(WRITE_BUFFER_BYTES, sink);
        loop {
            if self.queue.borrow().is_empty() {
                sink.flush().await?;
            }
            match self.filled.when(|| self.pop()).await {
                Outgoing::Frame(opcode, payload, _place) => {
                    frames::write(&mut sink, opcode, &payload).await?
                }
                Outgoing::Events { id, query_json, events, place } => {
                    for event in events.picked_by(place) {
                        frames::write(&mut sink, OpCode::Text, &id.event(&query_json, event))
                            .await?;
                    }
                }
                Outgoing::Close(close) => {
                    frames::write(&mut sink, OpCode::Close, &close.payload()).await?;
                    return sink.flush().await;
                }
            }
            self.drained.raise();
        }
    }
}
