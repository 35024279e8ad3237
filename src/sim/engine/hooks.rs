//! Where measurements, checkers and adversaries attach to a world.

use std::sync::Arc;
use std::time::Duration;

use super::host::Host;
use super::payloads::Payloads;
use super::{Committed, HostId, SnapshotState};
use crate::chain::{Batch, Body};
use crate::protocol::{Action, Event, Executed, Message};

/// Times are counted from the world's beginning.
pub trait Hooks {
    /// Before the replica gets `event`.
    fn on_event(&mut self, _now: Duration, _host: HostId, _event: &Event) {}

    /// Before the host carries out `action`.
    fn on_action(&mut self, _now: Duration, _host: HostId, _action: &Action) {}

    /// Once for each height that a host executes, unless it loses its disk.
    fn on_executed(&mut self, _now: Duration, _host: HostId, _block: &Committed, _: &Executed) {}

    /// `host` has put a snapshot in the place of its state.
    fn on_restored(&mut self, _now: Duration, _host: HostId, _state: &SnapshotState) {}

    /// What goes out in place of `message`, which the replica or its block log wants to send.
    fn on_send(
        &mut self,
        _from: HostId,
        _to: HostId,
        message: Message,
        _outbox: &mut Outbox,
    ) -> Option<Message> {
        Some(message)
    }

    /// `host` is about to close its link to `peer` and ban it, for a frame that is over the limit.
    fn on_oversized_frame(&mut self, _now: Duration, _host: HostId, _peer: HostId, _bytes: usize) {}

    /// Whether `host` throws `message` away unread.
    fn ignores(&self, _host: HostId, _message: &Message) -> bool {
        false
    }
}

impl Hooks for () {}

/// Lets a hook send further messages from the same host. These bypass the hooks.
pub struct Outbox<'a> {
    pub(super) now: Duration,
    pub(super) host: &'a Host,
    pub(super) payloads: &'a mut Payloads,
    pub(super) added: Vec<(Duration, HostId, Message)>,
}

impl Outbox<'_> {
    pub fn now(&self) -> Duration {
        self.now
    }

    /// The hosts that the sender has a link to.
    pub fn peers(&self) -> Vec<HostId> {
        self.host.links.values().map(|(peer, _)| *peer).collect()
    }

    pub fn send(&mut self, to: HostId, message: Message) {
        self.send_after(Duration::ZERO, to, message);
    }

    pub fn send_after(&mut self, delay: Duration, to: HostId, message: Message) {
        self.added.push((delay, to, message));
    }

    pub fn new_batch(&mut self, tx_count: u32, tx_bytes: usize) -> Arc<Batch> {
        self.payloads.new_batch(tx_count, tx_bytes)
    }

    /// A body that any host can assemble from its chunks.
    pub fn body(&mut self, batches: &[Arc<Batch>]) -> Arc<Body> {
        self.payloads.build(batches)
    }
}
