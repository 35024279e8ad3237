//! The way of a packet: the sender's uplink, half a round trip, and the receiver's downlink.
//! Each of the two is a queue that drops what arrives while it is full.

use std::collections::BTreeMap;
use std::time::Duration;

/// A TUN device with offloads puts a `virtio_net_hdr` before each packet.
const VIRTIO_BYTES: usize = 10;
const ETHERNET_BYTES: usize = 14;

/// Host i has the address 10.88.0.(i + 1).
const SUBNET: [u8; 3] = [10, 88, 0];

#[derive(Clone, Copy, Default)]
struct Line {
    empty_at: Duration,
    carried_bytes: usize,
    dropped_bytes: usize,
}

struct Host {
    mbit: f64,
    delays: Vec<Duration>,
    uplink: Line,
    downlink: Line,
}

struct Packet {
    to: usize,
    wire_bytes: usize,
    past_downlink: bool,
    bytes: Vec<u8>,
}

#[derive(Default)]
pub struct Network {
    queue: Duration,
    loss: f64,
    hosts: Vec<Host>,
    /// By when each reaches its next step, and then in the order of sending.
    under_way: BTreeMap<(Duration, u64), Packet>,
    packets: u64,

    delivered: u32,
    lateness: Duration,
}

impl Line {
    /// When the last bit has passed, or `None` if the queue is full.
    fn carry(
        &mut self,
        now: Duration,
        bytes: usize,
        mbit: f64,
        queue: Duration,
    ) -> Option<Duration> {
        if self.empty_at > now + queue {
            self.dropped_bytes += bytes;
            return None;
        }
        let takes = Duration::from_secs_f64(bytes as f64 / (mbit * 125_000.0));
        self.empty_at = self.empty_at.max(now) + takes;
        self.carried_bytes += bytes;
        Some(self.empty_at)
    }
}

/// The host that a packet is for, and its size once the offloaded segments each have their headers.
fn route(packet: &[u8]) -> Option<(usize, usize)> {
    let (virtio, ip) = packet.split_at_checked(VIRTIO_BYTES)?;
    if ip.len() < 20 || ip[0] >> 4 != 4 || ip[16..19] != SUBNET {
        return None;
    }
    let segment_bytes = usize::from(u16::from_ne_bytes([virtio[4], virtio[5]]));
    let mut wire_bytes = ETHERNET_BYTES + ip.len();
    if segment_bytes > 0 {
        let ip_bytes = 4 * usize::from(ip[0] & 15);
        let headers = ip_bytes + 4 * usize::from(ip.get(ip_bytes + 12)? >> 4);
        let segments = ip.len().checked_sub(headers)?.div_ceil(segment_bytes);
        wire_bytes += segments.saturating_sub(1) * (ETHERNET_BYTES + headers);
    }
    Some((usize::from(ip[19]).checked_sub(1)?, wire_bytes))
}

impl Network {
    pub fn new(queue_ms: f64, loss: f64) -> Self {
        Self { queue: Duration::from_secs_f64(queue_ms / 1000.0), loss, ..Self::default() }
    }

    pub fn add_host(&mut self, mbit: f64, rtts_ms: &[f64]) {
        let delays = rtts_ms.iter().map(|ms| Duration::from_secs_f64(ms / 2000.0)).collect();
        self.hosts.push(Host { mbit, delays, uplink: Line::default(), downlink: Line::default() });
    }

    pub fn set_rate(&mut self, host: usize, mbit: f64) {
        self.hosts[host].mbit = mbit;
    }

    /// Segments that were offloaded together are lost together.
    pub fn send(&mut self, now: Duration, from: usize, packet: &[u8]) {
        let Some((to, wire_bytes)) = route(packet).filter(|(to, _)| *to < self.hosts.len()) else {
            return;
        };
        let host = &mut self.hosts[from];
        if let Some(left) = host.uplink.carry(now, wire_bytes, host.mbit, self.queue)
            && fastrand::f64() >= self.loss
        {
            self.packets += 1;
            let packet = Packet { to, wire_bytes, past_downlink: false, bytes: packet.into() };
            self.under_way.insert((left + host.delays[to], self.packets), packet);
        }
    }

    /// The next packet that has arrived by `now`, and its host.
    pub fn receive(&mut self, now: Duration) -> Option<(usize, Vec<u8>)> {
        loop {
            let next = self.under_way.first_entry().filter(|next| next.key().0 <= now)?;
            let ((at, number), packet) = next.remove_entry();
            if packet.past_downlink {
                self.delivered += 1;
                self.lateness += now - at;
                return Some((packet.to, packet.bytes));
            }
            let host = &mut self.hosts[packet.to];
            if let Some(at) = host.downlink.carry(at, packet.wire_bytes, host.mbit, self.queue) {
                self.under_way.insert((at, number), Packet { past_downlink: true, ..packet });
            }
        }
    }

    /// For each host's lines, the bytes that they carried and those that they dropped.
    pub fn totals(&self) -> String {
        let each = |line: fn(&Host) -> Line| -> Vec<_> {
            self.hosts.iter().map(line).map(|it| [it.carried_bytes, it.dropped_bytes]).collect()
        };
        let (up, down) = (each(|host| host.uplink), each(|host| host.downlink));
        let late = (self.lateness / self.delivered.max(1)).as_secs_f64() * 1000.0;
        format!(r#"{{"uplinks": {up:?}, "downlinks": {down:?}, "wire_lateness_ms": {late:.2}}}"#)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A packet for `host` that takes 1 ms at 10 Mbit/s.
    fn packet(host: u8) -> Vec<u8> {
        let mut packet = vec![0; VIRTIO_BYTES + 1250 - ETHERNET_BYTES];
        packet[VIRTIO_BYTES] = 0x45;
        packet[VIRTIO_BYTES + 16..][..4].copy_from_slice(&[10, 88, 0, host + 1]);
        packet
    }

    /// The ms at which ten packets that host 0 sends at once reach host 1.
    fn arrivals_ms(queue_ms: f64, loss: f64, receiver_mbit: f64) -> Vec<u64> {
        let mut network = Network::new(queue_ms, loss);
        network.add_host(10.0, &[0.0, 40.0]);
        network.add_host(receiver_mbit, &[40.0, 0.0]);
        (0..10).for_each(|_| network.send(Duration::ZERO, 0, &packet(1)));
        let at = |ms| Duration::from_micros(1000 * ms + 500);
        (0..100).filter(|ms| network.receive(at(*ms)).is_some()).collect()
    }

    #[test]
    fn packets_pass_both_lines_and_half_the_round_trip() {
        assert_eq!(arrivals_ms(50.0, 0.0, 10.0), (22..32).collect::<Vec<_>>());
        assert_eq!(arrivals_ms(50.0, 0.0, 5.0), (23..43).step_by(2).collect::<Vec<_>>());
    }

    #[test]
    fn a_full_queue_and_loss_drop_packets() {
        assert_eq!(arrivals_ms(2.5, 0.0, 10.0), [22, 23, 24]);
        assert_eq!(arrivals_ms(50.0, 1.0, 10.0), []);
    }
}
