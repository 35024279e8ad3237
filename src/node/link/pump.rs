//! Messages in and out of a connection, as frames: four little-endian bytes of length, then the bytes.

use std::convert::Infallible;
use std::io::{self, IoSlice};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_lite::future::yield_now;
use futures_lite::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, FutureExt};

use super::pace::{sleep_until, time_for};
use super::state::lane_of;
use super::tls::Stream;
use super::wan::Flow;
use super::{Ending, Link, LinkEvent, Network, lock};
use crate::protocol::{Lane, Message, max_frame_bytes};

const LENGTH_BYTES: usize = 4;

/// Small frames are gathered up to this size before a write.
const GATHER_BYTES: usize = 32 * 1024;

/// A connection lets the shard's other tasks run after reading this much.
const TURN_BYTES: usize = 32 * 1024;

/// A guest may send this long's worth of its rate at once.
const GUEST_BURST: Duration = Duration::from_millis(500);

struct Pump<'a> {
    network: &'a Network,
    link: &'a Arc<Link>,
    slot: u8,
    lane: Lane,
    emulated: Option<Flow<'a>>,
}

pub async fn run(network: &Network, link: &Arc<Link>, slot: u8, stream: Stream) -> Ending {
    let lane = lane_of(slot);
    let emulated = network.wan.as_ref().map(|wan| wan.flow(&link.peer, lane));
    let pump = Pump { network, link, slot, lane, emulated };
    // One task has both halves, because glommio remembers one waker for each direction of a socket,
    // and TLS may write while it reads. The halves of futures-lite would not pass vectored writes on.
    let (reader, writer) = futures_util::AsyncReadExt::split(stream);
    let Err(ending) = pump.write(writer).or(pump.read(reader)).or(pump.release()).await;
    ending
}

impl Pump<'_> {
    async fn write(&self, mut writer: impl AsyncWrite + Unpin) -> Result<Infallible, Ending> {
        let mut heads = Vec::new();
        loop {
            let mut next = Some(self.link.wait_for(self.slot, || self.link.pop(self.lane)).await);
            let mut tail = Bytes::new();
            while let Some(queued) = next.take() {
                if let Some(flow) = &self.emulated {
                    flow.depart(queued.frame_bytes, queued.at).await;
                }
                tail = append_head(&mut heads, &queued.message)?;
                if tail.is_empty() && heads.len() < GATHER_BYTES {
                    next = self.link.pop(self.lane);
                }
            }
            write_all(&mut writer, &mut [IoSlice::new(&heads), IoSlice::new(&tail)]).await?;
            self.network.metrics.sent(self.lane).inc_by((heads.len() + tail.len()) as u64);
            heads.clear();
            heads.shrink_to(2 * GATHER_BYTES);
            yield_now().await;
        }
    }

    async fn read(&self, mut reader: impl AsyncRead + Unpin) -> Result<Infallible, Ending> {
        let limit = max_frame_bytes(self.lane, &self.network.params.consensus);
        let mut turn_bytes = 0;
        loop {
            let frame = read_frame(&mut reader, limit).await?;
            let bytes = LENGTH_BYTES + frame.len();
            self.network.metrics.received(self.lane).inc_by(bytes as u64);
            match &self.emulated {
                Some(flow) => flow.enter(frame).await,
                None => self.deliver(frame).await?,
            }
            self.throttle_guest(bytes).await;
            turn_bytes += bytes.max(512);
            if turn_bytes >= TURN_BYTES {
                turn_bytes = 0;
                yield_now().await;
            }
        }
    }

    /// Delivers the frames that have crossed an emulated path.
    async fn release(&self) -> Result<Infallible, Ending> {
        let Some(flow) = &self.emulated else { return std::future::pending().await };
        loop {
            self.deliver(flow.arrival().await).await?;
        }
    }

    async fn deliver(&self, frame: Bytes) -> Result<(), Ending> {
        let credit = self.link.credit(self.slot, frame.len()).await;
        let message = Message::decode(frame)?;
        if message.lane() != self.lane {
            return Err(Ending::WrongLane);
        }
        (self.network.report)(LinkEvent::Received(message, credit));
        Ok(())
    }

    async fn throttle_guest(&self, bytes: usize) {
        if self.link.is_guest() {
            let length = time_for(bytes.max(512), self.network.config.guest_bytes_per_s);
            let start = lock(&self.link.intake).book(Instant::now() - GUEST_BURST, length);
            sleep_until(start).await;
        }
    }
}

/// Appends a frame's length and head, and returns the bytes that must follow them.
fn append_head(heads: &mut Vec<u8>, message: &Message) -> io::Result<Bytes> {
    let start = heads.len();
    heads.extend([0; LENGTH_BYTES]);
    let tail = message.encode(heads)?;
    let length = (heads.len() - start - LENGTH_BYTES + tail.len()) as u32;
    heads[start..start + LENGTH_BYTES].copy_from_slice(&length.to_le_bytes());
    Ok(tail)
}

async fn write_all(
    writer: &mut (impl AsyncWrite + Unpin),
    mut slices: &mut [IoSlice<'_>],
) -> io::Result<()> {
    while !slices.is_empty() {
        match writer.write_vectored(slices).await? {
            0 => return Err(io::ErrorKind::WriteZero.into()),
            written => IoSlice::advance_slices(&mut slices, written),
        }
    }
    writer.flush().await
}

async fn read_frame(reader: &mut (impl AsyncRead + Unpin), limit: usize) -> Result<Bytes, Ending> {
    let mut length = [0; LENGTH_BYTES];
    reader.read_exact(&mut length).await?;
    let bytes = u32::from_le_bytes(length) as usize;
    if bytes > limit {
        return Err(Ending::Oversized { bytes, limit });
    }
    let mut frame = vec![0; bytes];
    reader.read_exact(&mut frame).await?;
    Ok(frame.into())
}
