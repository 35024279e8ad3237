//! WebSocket framing on soketto's codec. Its own connection type wants each message in one piece
//! and allocates whatever a header announces; events are shared, and requests are on a budget.

use std::io;
use std::time::Instant;

use futures_lite::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, future};
use hyper::HeaderMap;
use hyper::header::{self, HeaderValue};
use soketto::Parsing;
use soketto::base::{Codec, Header, OpCode};
use soketto::handshake::{Server, server::Response};

use crate::node::rpc::budget::{Budget, SMALL_REQUEST_BYTES, Share, TOO_MANY_REQUESTS};
use crate::node::rpc::pieces::Pieces;
use crate::node::rpc::wait::{self, TimeAllowance};

/// A payload is read in steps of at most this. Each is a multiple of the mask's four bytes.
const STEP_BYTES: usize = 32 * 1024;

/// Why a connection ends, as the status code and the reason of a close frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Close(pub u16, pub &'static str);

impl Close {
    pub const NORMAL: Self = Self(1000, "");
    pub const SILENT: Self = Self(1008, "the client was silent or slow for too long");
    const MALFORMED: Self = Self(1002, "a frame breaks the WebSocket protocol");
    const TOO_LARGE: Self = Self(1009, "a message is over the node's rpc.max_body_bytes");
    const BUSY: Self = Self(1013, TOO_MANY_REQUESTS);

    pub fn payload(self) -> Pieces {
        Pieces::of([&self.0.to_be_bytes(), self.1.as_bytes()].concat())
    }
}

impl From<io::Error> for Close {
    fn from(_: io::Error) -> Self {
        Self::NORMAL
    }
}

pub enum Incoming {
    Message(Vec<u8>, Share),
    Ping(Vec<u8>),
    Pong,
}

/// The value of `Sec-WebSocket-Accept`, if `headers` are those of a handshake.
pub fn accept_key(headers: &HeaderMap) -> Option<HeaderValue> {
    let is_handshake = headers.get(header::UPGRADE)?.as_bytes().eq_ignore_ascii_case(b"websocket")
        && headers.get(header::SEC_WEBSOCKET_VERSION)? == "13";
    let key = headers
        .get(header::SEC_WEBSOCKET_KEY)
        .filter(|_| is_handshake)?
        .as_bytes()
        .try_into()
        .ok()?;
    // soketto gives the value only inside a whole response. Writing to memory never waits.
    let mut handshake = Server::new(futures_lite::io::Cursor::new(Vec::new()));
    future::block_on(handshake.send_response(&Response::Accept { key, protocol: None })).ok()?;
    let response = String::from_utf8(handshake.into_inner().into_inner()).ok()?;
    response.lines().find_map(|line| line.strip_prefix("Sec-WebSocket-Accept: "))?.parse().ok()
}

pub struct FrameReader<R> {
    source: R,
    limit_bytes: usize,
    budget: Budget,
    /// The fragments so far. Pings may come between them.
    partial: Option<(Vec<u8>, Share)>,
    allowance: TimeAllowance,
}

impl<R: AsyncRead + Unpin> FrameReader<R> {
    pub fn new(source: R, limit_bytes: usize, budget: Budget) -> Self {
        Self { source, limit_bytes, budget, partial: None, allowance: TimeAllowance::FULL }
    }

    pub async fn next(&mut self) -> Result<Incoming, Close> {
        loop {
            let start = Instant::now();
            let header = self.header().await?;
            if self.partial.is_some() {
                self.allowance.account(start.elapsed(), 0);
            }
            let fresh = (Vec::new(), self.budget.empty_share());
            let (mut bytes, mut share) = match (header.opcode(), self.partial.is_some()) {
                _ if self.partial.is_some() && self.allowance.left().is_zero() => {
                    return Err(Close::SILENT);
                }
                (OpCode::Ping | OpCode::Pong, _) | (OpCode::Text | OpCode::Binary, false) => fresh,
                (OpCode::Continue, _) => self.partial.take().ok_or(Close::MALFORMED)?,
                (OpCode::Close, _) => return Err(Close::NORMAL),
                _ => return Err(Close::MALFORMED),
            };
            self.payload(&header, &mut bytes, &mut share).await?;
            match header.opcode() {
                OpCode::Ping => return Ok(Incoming::Ping(bytes)),
                OpCode::Pong => return Ok(Incoming::Pong),
                _ if !header.is_fin() => self.partial = Some((bytes, share)),
                _ => {
                    self.allowance = TimeAllowance::FULL;
                    return Ok(Incoming::Message(bytes, share));
                }
            }
        }
    }

    async fn header(&mut self) -> Result<Header, Close> {
        let (mut codec, mut bytes) = (Codec::new(), Vec::new());
        codec.set_max_data_size(usize::MAX);
        loop {
            match codec.decode_header(&bytes).map_err(|_| Close::MALFORMED)? {
                Parsing::Done { value, .. } if value.is_masked() => return Ok(value),
                Parsing::Done { .. } => return Err(Close::MALFORMED),
                Parsing::NeedMore(more) => {
                    let start = bytes.len();
                    bytes.resize(start + more, 0);
                    self.source.read_exact(&mut bytes[start..]).await?;
                }
            }
        }
    }

    async fn payload(
        &mut self,
        header: &Header,
        bytes: &mut Vec<u8>,
        share: &mut Share,
    ) -> Result<(), Close> {
        let end = bytes.len().saturating_add(header.payload_len());
        if end > self.limit_bytes {
            return Err(Close::TOO_LARGE);
        }
        while bytes.len() < end {
            let (at, step, start) =
                (bytes.len(), STEP_BYTES.min(end - bytes.len()), Instant::now());
            if end > SMALL_REQUEST_BYTES && !share.grow(step) {
                return Err(Close::BUSY);
            }
            bytes.resize(at + step, 0);
            let read = self.source.read_exact(&mut bytes[at..]);
            wait::until(start + self.allowance.left(), read).await.ok_or(Close::SILENT)??;
            self.allowance.account(start.elapsed(), step);
            Codec::apply_mask(header, &mut bytes[at..]);
        }
        Ok(())
    }
}

pub async fn write(
    sink: &mut (impl AsyncWrite + Unpin),
    opcode: OpCode,
    payload: &Pieces,
) -> io::Result<()> {
    let mut header = Header::new(opcode);
    header.set_payload_len(payload.bytes());
    sink.write_all(Codec::new().encode_header(&header)).await?;
    for piece in payload.iter() {
        sink.write_all(piece).await?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(opcode: OpCode, is_last: bool, payload: &[u8]) -> Vec<u8> {
        let (mut header, mut payload) = (Header::new(opcode), payload.to_vec());
        header
            .set_fin(is_last)
            .set_masked(true)
            .set_mask(0x0102_0304)
            .set_payload_len(payload.len());
        Codec::apply_mask(&header, &mut payload);
        [Codec::new().encode_header(&header), &payload].concat()
    }

    /// What a reader with a limit of 100,000 bytes makes of `frames`.
    fn read(frames: &[Vec<u8>]) -> (Vec<Vec<u8>>, Close) {
        let (bytes, mut seen) = (frames.concat(), Vec::new());
        let mut reader = FrameReader::new(&bytes[..], 100_000, Budget::new(1_000_000));
        loop {
            match future::block_on(reader.next()) {
                Ok(Incoming::Message(bytes, _) | Incoming::Ping(bytes)) => seen.push(bytes),
                Ok(Incoming::Pong) => {}
                Err(close) => return (seen, close),
            }
        }
    }

    #[test]
    fn fragments_are_joined_around_a_ping() {
        let long: Vec<u8> = (0..70_001u32).map(|i| i as u8).collect();
        let frames = [
            frame(OpCode::Text, false, b"abc"),
            frame(OpCode::Ping, true, b"ping"),
            frame(OpCode::Continue, true, &long),
        ];
        assert_eq!(
            read(&frames),
            (vec![b"ping".to_vec(), [b"abc", &long[..]].concat()], Close::NORMAL)
        );
    }

    #[test]
    fn a_message_over_the_limit_or_out_of_order_ends_the_connection() {
        let half = |opcode| frame(opcode, false, &[0; 60_000]);
        assert_eq!(read(&[half(OpCode::Text), half(OpCode::Continue)]).1, Close::TOO_LARGE);
        assert_eq!(read(&[half(OpCode::Text), half(OpCode::Text)]).1, Close::MALFORMED);
        assert_eq!(read(&[half(OpCode::Continue)]).1, Close::MALFORMED);
    }

    #[test]
    fn the_accept_key_is_that_of_the_standards_example() {
        let headers = HeaderMap::from_iter([
            (header::UPGRADE, HeaderValue::from_static("WebSocket")),
            (header::SEC_WEBSOCKET_VERSION, HeaderValue::from_static("13")),
            (header::SEC_WEBSOCKET_KEY, HeaderValue::from_static("dGhlIHNhbXBsZSBub25jZQ==")),
        ]);
        assert_eq!(accept_key(&headers).unwrap(), "s3pPLMBiTxaQ9kYGzzhZRbK+xOo=");
    }
}
