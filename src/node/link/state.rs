//! The state of one link, which its connections and the consensus shard share.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::task::Poll;
use std::time::Instant;

use atomic_waker::AtomicWaker;
use crossbeam::queue::SegQueue;

use super::PeerLink;
use super::pace::Pace;
use crate::chain::{NodeId, Params};
use crate::protocol::{Lane, LinkId, Message, Offence, WireError};

/// The control connection. The others carry the bulk lane.
pub const CONTROL_SLOT: u8 = 0;
pub const FIRST_BULK_SLOT: u8 = 1;

const CONTROL_QUEUE_BYTES: usize = 16_000_000;
const BULK_QUEUE_BLOCKS: usize = 4;

/// A chain of small blocks has many in flight, so its queues are sized as if they were this large.
const MIN_BLOCK_BYTES: usize = 4_000_000;

/// How much of one connection's input may wait for the consensus shard.
const UNHANDLED_BYTES: usize = 1_000_000;

/// Charged for each message on top of its frame, so that a bound in bytes also bounds their number.
const MESSAGE_OVERHEAD_BYTES: usize = 512;

/// Why a link closed.
#[derive(Debug, thiserror::Error)]
pub enum CloseReason {
    #[error("{0}")]
    Offence(Offence),
    #[error("{0}")]
    Malformed(#[from] WireError),
    #[error("it sent a frame of {bytes} bytes, over the limit of {limit}")]
    Oversized { bytes: usize, limit: usize },
    #[error("it sent a message on the wrong connection")]
    WrongLane,
    #[error("it has stopped reading")]
    NotReading,
    #[error("it closed the connection")]
    HungUp,
    #[error("{0}")]
    Io(std::io::Error),
    #[error("not all of its connections came up")]
    Incomplete,
    #[error("a newer link replaced it")]
    Replaced,
    #[error("this node is stopping")]
    Stopping,
}

impl From<std::io::Error> for CloseReason {
    fn from(error: std::io::Error) -> Self {
        match error.kind() {
            std::io::ErrorKind::UnexpectedEof => Self::HungUp,
            _ => Self::Io(error),
        }
    }
}

impl CloseReason {
    /// Only what the peer provably sent counts. Anyone on the path can cause a TLS error.
    pub fn earns_back_off(&self) -> bool {
        match self {
            Self::Offence(offence) => offence.earns_back_off(),
            Self::Malformed(_) | Self::Oversized { .. } | Self::WrongLane => true,
            _ => false,
        }
    }

    pub fn label(&self) -> &'static str {
        match self {
            _ if self.earns_back_off() => "offence",
            Self::Offence(_) | Self::NotReading => "unresponsive",
            Self::Replaced => "replaced",
            _ => "lost",
        }
    }
}

/// Who opened a link, and where it leads.
#[derive(Clone, Copy, Debug)]
pub struct Origin {
    pub peer: NodeId,
    pub address: SocketAddr,
    pub outbound: bool,
    /// The dialler's name for this set of connections.
    pub session: u64,
}

pub struct Queued {
    pub message: Message,
    pub frame_bytes: usize,
    pub at: Instant,
}

#[derive(Default)]
struct Outbox {
    messages: SegQueue<Queued>,
    bytes: AtomicUsize,
}

#[derive(Default)]
struct Slot {
    task: AtomicWaker,
    /// Whether its connection has joined, and the kernel would take more of its output.
    ready: AtomicBool,
    unhandled_bytes: AtomicUsize,
}

pub struct Link {
    pub id: LinkId,
    pub peer: NodeId,
    pub address: SocketAddr,
    pub outbound: bool,
    pub session: u64,
    pub since: Instant,
    /// Spaces out what a guest sends.
    pub guest_pace: Mutex<Pace>,
    block_bytes: AtomicUsize,
    guest: AtomicBool,
    up: AtomicBool,
    closed: AtomicBool,
    control: Outbox,
    bulk: Outbox,
    slots: Box<[Slot]>,
}

pub fn lane_of(slot: u8) -> Lane {
    if slot == CONTROL_SLOT { Lane::Control } else { Lane::Bulk }
}

impl Link {
    pub fn new(id: LinkId, origin: Origin, guest: bool, params: &Params, now: Instant) -> Self {
        let Origin { peer, address, outbound, session } = origin;
        Self {
            id,
            peer,
            address,
            outbound,
            session,
            since: now,
            guest_pace: Mutex::default(),
            block_bytes: MIN_BLOCK_BYTES.max(params.consensus.max_block_bytes as usize).into(),
            guest: guest.into(),
            up: false.into(),
            closed: false.into(),
            control: Outbox::default(),
            bulk: Outbox::default(),
            slots: (0..=params.broadcast.flows).map(|_| Slot::default()).collect(),
        }
    }

    pub fn describe(&self) -> PeerLink {
        let Self { id, peer, address, outbound, since, .. } = *self;
        PeerLink { link: id, id: peer, address, outbound, since }
    }

    pub fn make_room_for(&self, block_bytes: usize) {
        self.block_bytes.fetch_max(block_bytes, SeqCst);
    }

    pub fn is_guest(&self) -> bool {
        self.guest.load(SeqCst)
    }

    pub fn set_guest(&self, guest: bool) {
        self.guest.store(guest, SeqCst);
    }

    /// Whether it ever came up. Closing does not change this.
    pub fn is_up(&self) -> bool {
        self.up.load(SeqCst)
    }

    pub fn is_closed(&self) -> bool {
        self.closed.load(SeqCst)
    }

    pub(super) fn bring_up(&self) {
        self.up.store(true, SeqCst);
        wake(&self.slots);
    }

    /// Returns whether it was open.
    pub(super) fn close(&self) -> bool {
        let was_open = !self.closed.swap(true, SeqCst);
        wake(&self.slots);
        was_open
    }

    pub fn queued_bytes(&self, lane: Lane) -> usize {
        self.outbox(lane).bytes.load(SeqCst)
    }

    /// Guests get less, because anyone can be one.
    pub fn capacity_bytes(&self, lane: Lane) -> usize {
        match (lane, self.is_guest()) {
            (Lane::Control, false) => CONTROL_QUEUE_BYTES,
            (Lane::Control, true) => CONTROL_QUEUE_BYTES / 4,
            (Lane::Bulk, false) => BULK_QUEUE_BLOCKS * self.block_bytes.load(SeqCst),
            (Lane::Bulk, true) => BULK_QUEUE_BLOCKS / 2 * self.block_bytes.load(SeqCst),
        }
    }

    /// Returns false if the lane is full. Only one thread pushes.
    pub(super) fn push(&self, message: Message) -> bool {
        let (lane, frame_bytes) = (message.lane(), message.frame_bytes());
        let (outbox, weight) = (self.outbox(lane), frame_bytes + MESSAGE_OVERHEAD_BYTES);
        if self.queued_bytes(lane) + weight > self.capacity_bytes(lane) {
            return false;
        }
        outbox.bytes.fetch_add(weight, SeqCst);
        outbox.messages.push(Queued { message, frame_bytes, at: Instant::now() });
        let (control, bulk) = self.slots.split_at(1);
        wake(if lane == Lane::Control { control } else { first_unblocked(bulk) });
        true
    }

    /// Messages go to the first flow that takes them, so that its congestion window stays open.
    pub(super) fn set_blocked(&self, slot: u8, blocked: bool) {
        self.slots[usize::from(slot)].ready.store(!blocked, SeqCst);
        if blocked && slot != CONTROL_SLOT {
            wake(first_unblocked(&self.slots[1..]));
        }
    }

    pub(super) fn pop(&self, slot: u8) -> Option<Queued> {
        let mut earlier = self.slots.iter().take(slot.into()).skip(1);
        if earlier.any(|slot| slot.ready.load(SeqCst)) {
            return None;
        }
        let outbox = self.outbox(lane_of(slot));
        let queued = outbox.messages.pop()?;
        outbox.bytes.fetch_sub(queued.frame_bytes + MESSAGE_OVERHEAD_BYTES, SeqCst);
        Some(queued)
    }

    /// Sleeps until `look` finds something. Only the task of `slot` may call it.
    pub(super) async fn wait_for<T>(&self, slot: u8, look: impl Fn() -> Option<T>) -> T {
        poll_fn(|cx| {
            let second_look = || {
                self.slots[usize::from(slot)].task.register(cx.waker());
                look()
            };
            look().or_else(second_look).map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    /// Waits until the consensus shard has room for another frame from `slot`.
    pub async fn credit(self: &Arc<Self>, slot: u8, frame_bytes: usize) -> Credit {
        let unhandled = &self.slots[usize::from(slot)].unhandled_bytes;
        self.wait_for(slot, || (unhandled.load(SeqCst) < UNHANDLED_BYTES).then_some(())).await;
        let weight = frame_bytes + MESSAGE_OVERHEAD_BYTES;
        unhandled.fetch_add(weight, SeqCst);
        Credit { link: Arc::clone(self), slot, weight }
    }

    fn outbox(&self, lane: Lane) -> &Outbox {
        match lane {
            Lane::Control => &self.control,
            Lane::Bulk => &self.bulk,
        }
    }
}

fn first_unblocked(slots: &[Slot]) -> &[Slot] {
    slots.iter().position(|slot| slot.ready.load(SeqCst)).map_or(&[], |at| &slots[at..=at])
}

fn wake(slots: &[Slot]) {
    slots.iter().for_each(|slot| slot.task.wake());
}

/// A received message's share of the consensus shard's queue.
pub struct Credit {
    link: Arc<Link>,
    slot: u8,
    weight: usize,
}

impl Credit {
    pub fn link(&self) -> LinkId {
        self.link.id
    }

    pub fn is_from_guest(&self) -> bool {
        self.link.is_guest()
    }
}

impl Drop for Credit {
    fn drop(&mut self) {
        let slot = &self.link.slots[usize::from(self.slot)];
        if slot.unhandled_bytes.fetch_sub(self.weight, SeqCst) >= UNHANDLED_BYTES {
            slot.task.wake();
        }
    }
}
