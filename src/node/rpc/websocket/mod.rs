//! JSON-RPC over a WebSocket, where clients can also subscribe to events.

mod events;
mod frames;
mod outbox;
mod subscribers;

use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_lite::io::{self, BufReader};
use futures_lite::{AsyncRead, AsyncWrite, StreamExt, future};
use futures_util::stream::FuturesUnordered;
use glommio::timer::Timer;
use soketto::base::OpCode;

use self::frames::{Close, Incoming};
pub use self::frames::{FrameReader, accept_key};
use self::outbox::{Outbox, Outgoing};
pub use self::subscribers::Subscribers;
use super::budget::{Budget, Share};
use super::jsonrpc::{Call, Id, Message};
use super::pieces::Pieces;
use super::routes::{Outcome, Service};
use super::wait;

/// How many of a client's messages may await their replies. The rest wait in its socket.
const MAX_CLIENT_REQUESTS: usize = 128;

/// A client is not read from while this many bytes of replies wait for it. A short request can have a long reply.
const MAX_UNREAD_BYTES: usize = 1_000_000;

const PING_INTERVAL: Duration = Duration::from_secs(25);

/// A client that has sent nothing for this long, not even a pong, is gone.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(90);

struct Session<'a> {
    service: &'a Service,
    subscribers: &'a Subscribers,
    outbox: Rc<Outbox>,
    places: Budget,
}

pub(super) async fn serve(
    service: &Service,
    subscribers: &Subscribers,
    socket: impl AsyncRead + AsyncWrite + Unpin,
) {
    let session = Session {
        service,
        subscribers,
        outbox: Rc::default(),
        places: Budget::new(MAX_CLIENT_REQUESTS),
    };
    let (source, sink) = io::split(socket);
    let reading = async {
        let close = future::or(session.serve(BufReader::new(source)), session.keep_alive()).await;
        subscribers.unsubscribe(&session.outbox, None).ok();
        session.outbox.drop_events();
        session.outbox.push(Outgoing::Close(close));
        future::pending().await
    };
    // A failed write means that the client is gone, and there is nobody left to tell.
    future::or(reading, session.outbox.write_to(sink)).await.ok();
    subscribers.unsubscribe(&session.outbox, None).ok();
}

impl Session<'_> {
    /// Reads requests while earlier ones are being answered.
    async fn serve(&self, source: impl AsyncRead + Unpin) -> Close {
        let limit_bytes = self.service.node.handle.config().rpc.max_body_bytes;
        let mut reader = FrameReader::new(source, limit_bytes, self.service.request_bytes.clone());
        let mut answers = FuturesUnordered::new();
        loop {
            let answering = async {
                while answers.next().await.is_some() {}
                future::pending().await
            };
            match future::or(answering, self.next_request(&mut reader)).await {
                Ok((message, share, place)) => answers.push(self.answer(message, share, place)),
                Err(close) => return close,
            }
        }
    }

    async fn next_request(
        &self,
        reader: &mut FrameReader<impl AsyncRead + Unpin>,
    ) -> Result<(Message, Share, Share), Close> {
        loop {
            let has_room = || self.outbox.reply_bytes() < MAX_UNREAD_BYTES;
            let place =
                self.outbox.drained.when(|| has_room().then(|| self.places.take_one())?).await;
            let incoming = wait::until(Instant::now() + SILENCE_TIMEOUT, reader.next()).await;
            match incoming.ok_or(Close::SILENT)?? {
                Incoming::Message(bytes, share) => {
                    let message = self.service.parse(bytes, Message::parse).await;
                    return Ok((message.unwrap_or_else(Message::refused), share, place));
                }
                Incoming::Ping(bytes) => {
                    self.outbox.push(Outgoing::Frame(OpCode::Pong, Pieces::of(bytes), Some(place)));
                }
                Incoming::Pong => {}
            }
        }
    }

    async fn answer(&self, message: Message, _request_bytes: Share, place: Share) {
        let reply =
            self.service.answer_all(message, async |id, call| self.call(id, call).await).await;
        if reply.is_empty() {
            drop(place);
            self.outbox.drained.raise();
        } else {
            self.outbox.push(Outgoing::Frame(OpCode::Text, reply, Some(place)));
        }
    }

    async fn call(&self, id: Option<&Id>, call: Call) -> Outcome {
        let (subscribers, outbox) = (self.subscribers, &self.outbox);
        match call {
            Call::Subscribe(query) => {
                subscribers.subscribe(outbox, id.cloned().unwrap_or_else(Id::null), query)?
            }
            Call::Unsubscribe(query) => subscribers.unsubscribe(outbox, Some(&query))?,
            Call::UnsubscribeAll => subscribers.unsubscribe(outbox, None)?,
            call => return self.service.answer(call).await,
        }
        Ok(Bytes::from_static(b"{}"))
    }

    /// Never returns.
    async fn keep_alive(&self) -> Close {
        loop {
            Timer::new(PING_INTERVAL).await;
            self.outbox.push(Outgoing::Frame(OpCode::Ping, Pieces::default(), None));
        }
    }
}
