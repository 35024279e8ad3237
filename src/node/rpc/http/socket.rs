//! A client's socket, as hyper and the WebSocket code need it.

use std::cell::Cell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use bytes::{Buf, Bytes};
use futures_lite::{AsyncRead, AsyncWrite, FutureExt};
use glommio::net::TcpStream;
use glommio::timer::Timer;
use hyper::rt::ReadBufCursor;

use crate::node::rpc::wait::TimeAllowance;

/// Pieces up to this size in all are copied together, to be sent by one system call.
const COALESCED_BYTES: usize = 16 * 1024;

/// The most that one system call copies, and so the longest that it holds the thread.
const WRITE_BYTES: usize = 256 * 1024;

const LINE_READ_BYTES: usize = 4096;

/// What a connection is doing, shared by its socket, its service and its watchdog.
pub struct Activity {
    pub serving: Cell<bool>,
    /// When a request was last served or a byte last written.
    pub last: Cell<Instant>,
    /// The next bytes to arrive are of a request's first line.
    pub at_request_line: Cell<bool>,
}

pub struct Socket {
    stream: TcpStream,
    pub activity: Rc<Activity>,
    /// Read from the stream, but not yet passed on.
    unread: Bytes,
    allowance: TimeAllowance,
    /// Since when a write has been blocked.
    blocked: Option<(Instant, Timer)>,
}

impl Socket {
    pub fn new(stream: TcpStream) -> Self {
        let activity = Rc::new(Activity {
            serving: Cell::new(false),
            last: Cell::new(Instant::now()),
            at_request_line: Cell::new(true),
        });
        Self {
            stream,
            activity,
            unread: Bytes::new(),
            allowance: TimeAllowance::FULL,
            blocked: None,
        }
    }

    /// Returns bytes that were read too early.
    pub fn put_back(&mut self, bytes: &[u8]) {
        self.unread = [bytes, &self.unread].concat().into();
    }

    /// A client that is always ready must not keep the thread.
    fn poll_turn(&mut self, context: &Context<'_>) -> Poll<()> {
        if glommio::executor().need_preempt() {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(())
    }

    /// CometBFT's users write `?tx="a=1"` with bare quotes, which hyper refuses. So they are
    /// percent-encoded before it sees them.
    fn poll_request_line(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut raw = [0; LINE_READ_BYTES];
        let length = ready!(Pin::new(&mut self.stream).poll_read(context, &mut raw))?;
        let mut escaped = Vec::with_capacity(length + 16);
        let ended = escape_line(&raw[..length], &mut escaped);
        self.activity.at_request_line.set(!ended);
        self.unread = escaped.into();
        Poll::Ready(Ok(()))
    }
}

/// Escapes up to the first line feed, copies the rest, and returns whether there was one.
fn escape_line(raw: &[u8], escaped: &mut Vec<u8>) -> bool {
    let end = raw.iter().position(|byte| *byte == b'\n');
    let (line, rest) = raw.split_at(end.unwrap_or(raw.len()));
    for byte in line {
        match byte {
            b'"' => escaped.extend_from_slice(b"%22"),
            b'<' => escaped.extend_from_slice(b"%3C"),
            b'>' => escaped.extend_from_slice(b"%3E"),
            _ => escaped.push(*byte),
        }
    }
    escaped.extend_from_slice(rest);
    end.is_some()
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_turn(context));
        if self.unread.is_empty() {
            if !self.activity.at_request_line.get() {
                return Pin::new(&mut self.stream).poll_read(context, buffer);
            }
            ready!(self.poll_request_line(context))?;
        }
        let length = buffer.len().min(self.unread.len());
        self.unread.copy_to_slice(&mut buffer[..length]);
        Poll::Ready(Ok(length))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_turn(context));
        let bytes = &bytes[..bytes.len().min(WRITE_BYTES)];
        let Poll::Ready(written) = Pin::new(&mut self.stream).poll_write(context, bytes)? else {
            let left = self.allowance.left();
            let (_, timer) = self.blocked.get_or_insert_with(|| (Instant::now(), Timer::new(left)));
            return timer.poll(context).map(|_| Err(io::ErrorKind::TimedOut.into()));
        };
        let now = Instant::now();
        let since = self.blocked.take().map_or(now, |(since, _)| since);
        self.allowance.account(now - since, written);
        self.activity.last.set(now);
        Poll::Ready(Ok(written))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_close(context)
    }
}

impl hyper::rt::Read for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        mut buffer: ReadBufCursor<'_>,
    ) -> Poll<io::Result<()>> {
        let length = ready!(AsyncRead::poll_read(self, context, buffer.initialize_unfilled()))?;
        // SAFETY: `length` is at most that of the unfilled part, all of which was just initialised.
        unsafe { buffer.advance(length) };
        Poll::Ready(Ok(()))
    }
}

impl hyper::rt::Write for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        AsyncWrite::poll_write(self, context, bytes)
    }

    /// Without this, hyper would copy each reply whole.
    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if let Some(first) = pieces.first().filter(|first| first.len() >= COALESCED_BYTES) {
            return AsyncWrite::poll_write(self, context, first);
        }
        let mut joined = Vec::new();
        for piece in pieces {
            joined.extend_from_slice(&piece[..piece.len().min(COALESCED_BYTES - joined.len())]);
        }
        AsyncWrite::poll_write(self, context, &joined)
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        AsyncWrite::poll_flush(self, context)
    }

    /// The connection's task closes the socket, after it has lingered.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_request_line_is_escaped() {
        let mut escaped = Vec::new();
        assert!(!escape_line(b"GET /a?b=\"<", &mut escaped));
        assert!(escape_line(b"\" HTTP/1.1\r\nA: \"b\"\r\n", &mut escaped));
        assert_eq!(escaped, b"GET /a?b=%22%3C%22 HTTP/1.1\r\nA: \"b\"\r\n");
    }
}
