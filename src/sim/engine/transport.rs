//! Messages crossing a link.
//!
//! A message takes its time from the sender's uplink and the receiver's downlink at once, and then
//! travels for half the round trip. A bulk flow has two messages at the interfaces at a time, so
//! flows that compete for one take turns, and what one cannot use goes to the others. That is the
//! fair share that TCP tends to, at constant cost for each message.

use std::time::Duration;

use super::links::{End, Packet, far_end};
use super::world::{Happening, Task};
use super::{Hooks, HostId, Nanos, Outbox, World, from_us, nanos, per_byte};
use crate::protocol::{DEPARTURE_PERIOD, Event, Lane, LinkId, Message, max_frame_bytes};
use crate::topology::scramble;

/// How many blocks' worth a link's bulk queue holds. Beyond that, messages are dropped.
const QUEUED_BLOCKS: usize = 4;
const MIN_BLOCK_BYTES: usize = 4_000_000;

/// A link whose control lane is this far behind is closed.
const CONTROL_QUEUE_BYTES: usize = 16_000_000;

/// The share of packets that a downlink drops while more is on its way than its queue holds.
const OVERFLOW_LOSS: f64 = 0.02;

/// Spreads a host's links over its network shards.
fn shard_key(link: LinkId) -> u64 {
    scramble(0, link.0) >> 8
}

impl<H: Hooks> World<H> {
    /// Sends `message` in the name of `from`, past the hooks, if the two hosts have a link.
    pub fn inject(&mut self, from: HostId, to: HostId, message: Message) {
        if let Some(link) = self.link_between(from, to) {
            self.enqueue(link, self.now, message);
        }
    }

    pub(super) fn send(&mut self, link: LinkId, ready: Nanos, message: Message) {
        let &mut End { host, peer, open: true, .. } = self.end(link) else { return };
        let mut outbox = Outbox {
            now: Duration::from_nanos(self.now),
            host: &self.hosts[host.0],
            payloads: &mut self.payloads,
            added: Vec::new(),
        };
        let message = self.hooks.on_send(host, peer, message, &mut outbox);
        for (delay, to, message) in outbox.added {
            self.schedule(
                ready + nanos(delay),
                host,
                Task::Inject { to, message: Box::new(message) },
            );
        }
        if let Some(message) = message {
            self.enqueue(link, ready, message);
        }
    }

    fn enqueue(&mut self, link: LinkId, ready: Nanos, message: Message) {
        // TCP sends next to nothing to a host that does not answer.
        if !self.end(far_end(link)).open {
            return;
        }
        if message.lane() == Lane::Control {
            return self.send_control(link, ready, message);
        }
        let block_bytes = self.genesis.params.consensus.max_block_bytes as usize;
        let (now, end, bytes) = (self.now, self.end(link), message.frame_bytes());
        if end.queued_bytes + bytes > QUEUED_BLOCKS * block_bytes.max(MIN_BLOCK_BYTES) {
            self.traffic.dropped += 1;
            return;
        }
        end.queued_bytes += bytes;
        end.queue.push_back((now, message));
        // While the queue holds anything, the agenda holds exactly one `FlowReady` for it.
        if end.queue.len() == 1 {
            self.on_flow_ready(link);
        }
    }

    fn send_control(&mut self, link: LinkId, ready: Nanos, message: Message) {
        let (now, bytes) = (self.now, message.frame_bytes());
        let &mut End { host, peer, control, .. } = self.end(link);
        let (wire_bytes, cap) =
            (self.model.wire_bytes(bytes), self.paths[host.0][peer.0].flow_ns_per_byte);
        if control.sent_at > ready + per_byte(CONTROL_QUEUE_BYTES, cap) {
            return self.reset_link(host, peer);
        }
        self.traffic.count(&message, wire_bytes);
        let (work, queue) = (self.link_work(bytes), from_us(1000.0 * self.model.queue_ms));
        let (up, down) = (self.passage(host, wire_bytes), self.passage(peer, wire_bytes));
        let shard = self.hosts[host.0].machine.network.of(shard_key(link));
        let sealed = shard.serve(now, work).max(ready + work);
        let left = self.hosts[host.0].machine.uplink.serve_urgently(now, up, queue);
        let taken = self.hosts[peer.0].machine.downlink.serve_urgently(now, down, queue);
        let capped = sealed.max(control.sent_at) + per_byte(wire_bytes, cap);
        let delay = self.delay(host, peer) + self.recovery(host, peer, wire_bytes);
        let at = self.end(link).control.arrival((left + (taken - now)).max(capped), delay);
        self.agenda.push(at, Happening::Arrival(far_end(link), Packet::Frame(message, bytes)));
    }

    pub(super) fn on_flow_ready(&mut self, link: LinkId) {
        let now = self.now;
        while let End { queue, bulk, .. } = self.end(link)
            && !queue.is_empty()
            && let Some((ready_at, flow)) =
                bulk.iter().map(|flow| flow.ready_at.max(now)).zip(0..).min()
        {
            if ready_at > now {
                return self.agenda.push(ready_at, Happening::FlowReady(link));
            }
            if let Some((since, message)) = queue.pop_front() {
                self.send_bulk(link, flow, since, message);
            }
        }
    }

    fn send_bulk(&mut self, link: LinkId, flow: usize, since: Nanos, message: Message) {
        let (now, bytes) = (self.now, message.frame_bytes());
        let &mut End { host, peer, .. } = self.end(link);
        let wire_bytes = self.model.wire_bytes(bytes);
        self.traffic.count(&message, wire_bytes);
        let (up, down) = (self.passage(host, wire_bytes), self.passage(peer, wire_bytes));
        let (work, path, model) = (self.link_work(bytes), self.paths[host.0][peer.0], self.model);
        let sealed =
            self.hosts[host.0].machine.network.of(shard_key(link) + flow as u64).serve(now, work);
        let left = self.hosts[host.0].machine.uplink.bulk.serve(now, up);
        let taken = self.hosts[peer.0].machine.downlink.bulk.serve(now, down);
        let (delay, recovery) = (self.delay(host, peer), self.recovery(host, peer, wire_bytes));
        let End { bulk, queued_bytes, .. } = self.end(link);
        *queued_bytes -= bytes;
        let (flow, rtt) = (&mut bulk[flow], 2 * path.delay);
        let packets = wire_bytes as f64 / f64::from(model.packet_bytes);
        let admitted = flow.admit(now, packets, rtt, &model);
        let capped = admitted.max(now + per_byte(wire_bytes, path.flow_ns_per_byte));
        if recovery > 0 {
            flow.on_loss(now, rtt, &model);
        }
        flow.ready_at = capped.max(flow.sent_at);
        let at = flow.arrival(sealed.max(left).max(taken).max(capped), delay + recovery);
        if flow.sent_at >= flow.reported_at + nanos(DEPARTURE_PERIOD) {
            let left_at = flow.sent_at;
            flow.reported_at = left_at;
            let event = Event::Departed { link, waited: Duration::from_nanos(left_at - since) };
            self.schedule(left_at, host, Task::Deliver(Box::new(event)));
        }
        self.agenda.push(at, Happening::Arrival(far_end(link), Packet::Frame(message, bytes)));
    }

    pub(super) fn send_close(&mut self, link: LinkId) {
        let &mut End { host, peer, .. } = self.end(link);
        let (now, delay) = (self.now, self.delay(host, peer));
        let at = self.end(link).control.arrival(now, delay);
        self.agenda.push(at, Happening::Arrival(far_end(link), Packet::Close));
    }

    pub(super) fn arrive(&mut self, link: LinkId, packet: Packet) {
        let &mut End { host, peer, open: true, .. } = self.end(link) else { return };
        match packet {
            packet if self.paths[peer.0][host.0].blocked => self.end(link).held.push(packet),
            Packet::Close => self.lose(link),
            Packet::Frame(message, bytes)
                if bytes > max_frame_bytes(message.lane(), &self.genesis.params.consensus) =>
            {
                self.hooks.on_oversized_frame(self.now(), host, peer, bytes);
                self.ban(link);
                self.hang_up(link);
                self.deliver(host, self.now, Event::LinkDown(link));
            }
            Packet::Frame(message, _) if self.hooks.ignores(host, &message) => {}
            Packet::Frame(message, bytes) => {
                let hashing = match message {
                    Message::Control(_) => 0.0,
                    Message::Chunk(_) | Message::Piece(_) => self.model.hash_ns_per_byte,
                    Message::Forward { .. } => self.model.tx_hash_ns_per_byte,
                };
                let work = self.link_work(bytes) + per_byte(bytes, hashing);
                let ready =
                    self.hosts[host.0].machine.network.of(shard_key(link)).serve(self.now, work);
                self.deliver(host, ready, Event::Received { link, message });
            }
        }
    }

    fn link_work(&self, frame_bytes: usize) -> Nanos {
        from_us(self.model.message_us) + per_byte(frame_bytes, self.model.link_ns_per_byte)
    }

    /// The time that these bytes take of an interface.
    fn passage(&self, host: HostId, wire_bytes: usize) -> Nanos {
        per_byte(wire_bytes, self.hosts[host.0].line_ns_per_byte)
    }

    /// Draws whether any of a message's packets is lost, and returns the time that it takes to
    /// notice that and send it again.
    fn recovery(&mut self, from: HostId, to: HostId, wire_bytes: usize) -> Nanos {
        let packets = wire_bytes.div_ceil(self.model.packet_bytes as usize) as f64;
        let backlog = self.hosts[to.0].machine.downlink.bulk.free_at.saturating_sub(self.now);
        let overflows = backlog > from_us(1000.0 * self.model.queue_ms);
        let loss = self.model.loss + if overflows { OVERFLOW_LOSS } else { 0.0 };
        let lost = loss > 0.0 && self.rng.f64() > (1.0 - loss).powf(packets);
        // A round trip, and a quarter more in case the packet was only overtaken.
        if lost { 1 + self.paths[from.0][to.0].delay * 5 / 2 } else { 0 }
    }

    fn delay(&mut self, from: HostId, to: HostId) -> Nanos {
        let path = &self.paths[from.0][to.0];
        let factor = 1.0 + self.model.jitter * (2.0 * self.rng.f64() - 1.0);
        (path.delay as f64 * factor) as Nanos + path.extra_delay
    }
}
