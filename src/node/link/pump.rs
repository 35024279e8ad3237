//! Messages in and out of a connection, as frames: four little-endian bytes of length, then the bytes.

use std::convert::Infallible;
use std::io::{self, IoSlice};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_lite::future::yield_now;
use futures_lite::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, FutureExt};

use super::pace::{sleep_until, time_for};
use super::state::{Queued, lane_of};
use super::tls::Stream;
use super::wan::Flow;
use super::{CloseReason, Link, LinkEvent, Network, lock};
use crate::node::tcp;
use crate::protocol::{DEPARTURE_PERIOD, Lane, Message, max_frame_bytes};

const LENGTH_BYTES: usize = 4;

/// Frames that are waiting are gathered up to this size, and sent by one system call. A connection
/// also lets the shard's other tasks run after reading this much, so that a relay has some to gather.
pub const TURN_BYTES: usize = 256 * 1024;

/// What a frame counts for in a turn, however short it is.
const MIN_FRAME_WEIGHT_BYTES: usize = 4096;

/// A guest may send this long's worth of its rate at once.
const GUEST_BURST: Duration = Duration::from_millis(500);

struct Pump<'a> {
    network: &'a Network,
    link: &'a Arc<Link>,
    slot: u8,
    lane: Lane,
    emulated: Option<Flow<'a>>,
    /// The stream keeps it open for as long as the pump runs.
    socket: RawFd,
}

pub async fn run(network: &Network, link: &Arc<Link>, slot: u8, stream: Stream) -> CloseReason {
    let lane = lane_of(slot);
    let emulated = network.wan.as_ref().map(|wan| wan.flow(&link.peer, lane));
    let pump = Pump { network, link, slot, lane, emulated, socket: stream.get_ref().0.as_raw_fd() };
    // One task has both halves, because glommio remembers one waker for each direction of a socket,
    // and TLS may write while it reads. The halves of futures-lite would not pass vectored writes on.
    let (reader, writer) = futures_util::AsyncReadExt::split(stream);
    let Err(reason) = pump.write(writer).or(pump.read(reader)).or(pump.release()).await;
    reason
}

impl Pump<'_> {
    async fn write(&self, mut writer: impl AsyncWrite + Unpin) -> Result<Infallible, CloseReason> {
        let (mut reported_at, mut lost_segments) = (Instant::now(), 0);
        loop {
            let first = self.link.wait_for(self.slot, || self.link.pop(self.slot)).await;
            let (queued_at, mut next, mut frames) = (first.at, Some(first), Frames::default());
            while let Some(queued) = next.take() {
                let is_paced = self.wait_for_turn(&queued).await;
                frames.push(&queued.message)?;
                // The next chunk's time to depart would hold this one up.
                if frames.bytes < TURN_BYTES && !is_paced {
                    next = self.link.pop(self.slot);
                }
            }
            let mut slices = frames.slices();
            let blocked = async {
                self.link.set_blocked(self.slot, true);
                std::future::pending().await
            };
            write_all(&mut writer, &mut slices).or(blocked).await?;
            self.link.set_blocked(self.slot, false);
            self.network.metrics.sent(self.lane).inc_by(frames.bytes as u64);
            if self.lane == Lane::Bulk && reported_at.elapsed() >= DEPARTURE_PERIOD {
                reported_at = Instant::now();
                self.report_departure(queued_at, &mut lost_segments)?;
            }
            yield_now().await;
        }
    }

    /// Returns whether the link's chunks are being paced.
    async fn wait_for_turn(&self, queued: &Queued) -> bool {
        if let Some(flow) = &self.emulated {
            // An emulated flow never fills its socket, so this is when it takes no more.
            self.link.set_blocked(self.slot, true);
            flow.depart(queued.frame_bytes, queued.at).await;
            return self.lane == Lane::Bulk;
        }
        let book = || lock(&self.network.shaper).book(Instant::now(), queued.frame_bytes);
        let Some(turn) = (self.lane == Lane::Bulk).then(book).flatten() else { return false };
        sleep_until(turn).await;
        true
    }

    fn report_departure(&self, queued_at: Instant, lost_segments: &mut u32) -> io::Result<()> {
        let info = tcp::info(&self.socket)?;
        // The count falls again when the peer reports a duplicate.
        let lost = info.lost_segments.saturating_sub(*lost_segments);
        *lost_segments += lost;
        // A guest could fake losses, by leaving packets unacknowledged.
        if !self.link.is_guest() {
            lock(&self.network.shaper).on_resent(self.link.id, lost, info.segment_bytes);
            (self.network.report)(LinkEvent::Departed(self.link.id, queued_at.elapsed()));
        }
        Ok(())
    }

    async fn read(&self, mut reader: impl AsyncRead + Unpin) -> Result<Infallible, CloseReason> {
        let limit = || max_frame_bytes(self.lane, &lock(&self.network.widest));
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
            turn_bytes += bytes.max(MIN_FRAME_WEIGHT_BYTES);
            if turn_bytes >= TURN_BYTES {
                turn_bytes = 0;
                yield_now().await;
            }
        }
    }

    /// Delivers the frames that have crossed an emulated path.
    async fn release(&self) -> Result<Infallible, CloseReason> {
        let Some(flow) = &self.emulated else { return std::future::pending().await };
        loop {
            self.deliver(flow.arrival().await).await?;
        }
    }

    async fn deliver(&self, frame: Bytes) -> Result<(), CloseReason> {
        let credit = self.link.credit(self.slot, frame.len()).await;
        let message = Message::decode(frame)?;
        if message.lane() != self.lane {
            return Err(CloseReason::WrongLane);
        }
        (self.network.report)(LinkEvent::Received(message, credit));
        Ok(())
    }

    async fn throttle_guest(&self, bytes: usize) {
        if self.link.is_guest() {
            let length = time_for(bytes.max(512), self.network.config.guest_bytes_per_s);
            let start = lock(&self.link.guest_pace).book(Instant::now() - GUEST_BURST, length);
            sleep_until(start).await;
        }
    }
}

/// Frames to send together, with the bytes of chunks and batches left where they are.
#[derive(Default)]
struct Frames {
    /// Each frame's length and head.
    heads: Vec<u8>,
    /// The bytes that follow a head, with where that head ends.
    tails: Vec<(usize, Bytes)>,
    bytes: usize,
}

impl Frames {
    fn push(&mut self, message: &Message) -> io::Result<()> {
        let start = self.heads.len();
        self.heads.extend([0; LENGTH_BYTES]);
        let tail = message.encode(&mut self.heads)?;
        let length = self.heads.len() - start - LENGTH_BYTES + tail.len();
        self.heads[start..start + LENGTH_BYTES].copy_from_slice(&(length as u32).to_le_bytes());
        self.bytes += LENGTH_BYTES + length;
        if !tail.is_empty() {
            self.tails.push((self.heads.len(), tail));
        }
        Ok(())
    }

    fn slices(&self) -> Vec<IoSlice<'_>> {
        let (mut slices, mut start) = (Vec::new(), 0);
        for (end, tail) in &self.tails {
            slices.extend([&self.heads[start..*end], tail].map(IoSlice::new));
            start = *end;
        }
        slices.push(IoSlice::new(&self.heads[start..]));
        slices
    }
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

async fn read_frame(
    reader: &mut (impl AsyncRead + Unpin),
    limit: impl Fn() -> usize,
) -> Result<Bytes, CloseReason> {
    let mut length = [0; LENGTH_BYTES];
    reader.read_exact(&mut length).await?;
    let (bytes, limit) = (u32::from_le_bytes(length) as usize, limit());
    if bytes > limit {
        return Err(CloseReason::Oversized { bytes, limit });
    }
    let mut frame = vec![0; bytes];
    reader.read_exact(&mut frame).await?;
    Ok(frame.into())
}
