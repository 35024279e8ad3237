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
use crate::node::rpc::http::Pieces;
use crate::node::rpc::jsonrpc::Id;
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

#[derive(Default)]
pub struct Outbox {
    queue: RefCell<VecDeque<Outgoing>>,
    /// The size of the blocks of events that the queue keeps alive.
    event_bytes: Cell<usize>,
    filled: Signal,
    /// Raised whenever something has been written.
    pub drained: Signal,
}

impl Outgoing {
    fn event_bytes(&self) -> usize {
        match self {
            Self::Events { events, .. } => events.bytes(),
            Self::Frame(..) | Self::Close(_) => 0,
        }
    }
}

impl Outbox {
    pub fn push(&self, item: Outgoing) {
        self.event_bytes.update(|bytes| bytes + item.event_bytes());
        self.queue.borrow_mut().push_back(item);
        self.filled.raise();
    }

    pub fn event_bytes(&self) -> usize {
        self.event_bytes.get()
    }

    pub fn drop_events(&self) {
        self.queue.borrow_mut().retain(|item| !matches!(item, Outgoing::Events { .. }));
        self.event_bytes.set(0);
    }

    fn pop(&self) -> Option<Outgoing> {
        let item = self.queue.borrow_mut().pop_front()?;
        self.event_bytes.update(|bytes| bytes - item.event_bytes());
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
