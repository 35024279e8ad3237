//! What a simulated host's network, disk and processor can do. It is the same for every protocol.

use serde::{Deserialize, Serialize};

/// The defaults describe an m4.xlarge. docs/simulator.md gives the source of each.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Model {
    /// A host's uplink, and its downlink, each shared among its flows.
    pub host_mbit_s: f64,
    /// A TCP flow carries at most this, and at most `kappa` / RTT, with the RTT in ms.
    pub flow_mbit_s: f64,
    pub kappa: f64,
    /// Each one-way delay is off by up to this fraction, either way.
    pub jitter: f64,
    /// The TCP payload of a full packet, and the headers around it.
    pub packet_bytes: u32,
    pub packet_overhead_bytes: u32,
    /// The queue beyond each host, each way, which votes share with chunks.
    pub queue_ms: f64,
    /// The share of packets that are lost.
    pub loss: f64,
    /// BBR and the settings of perf/sysctl.conf, or else CUBIC and a stock kernel's.
    pub tuned_tcp: bool,

    pub disk_mbit_s: f64,
    pub sync_us: f64,
    /// What the application and the index write for each transaction.
    pub state_bytes_per_tx: f64,

    /// Decides how many network shards and body threads a host has, as it does in the node.
    pub cpus: u32,

    /// On the network shard, at each end: system calls and framing.
    pub message_us: f64,
    /// On the network shard, at each end: encryption and the kernel's copy.
    pub link_ns_per_byte: f64,
    pub hash_ns_per_byte: f64,
    /// Copying transactions into a body, and on receipt hashing each for its id.
    pub copy_ns_per_byte: f64,
    pub tx_hash_ns_per_byte: f64,
    pub execute_us_per_tx: f64,
    /// On the consensus shard, for each input and each action, beside signatures.
    pub event_us: f64,
    pub action_us: f64,

    pub bls_sign_us: f64,
    /// One pairing check, of a signature or an aggregate.
    pub bls_check_us: f64,
    /// Decompressing a signature and adding it to an aggregate.
    pub bls_add_signature_us: f64,
    pub bls_add_key_us: f64,
    /// Each signature's part in a check that proves them all valid one by one.
    pub bls_weigh_us: f64,
    pub ed25519_sign_us: f64,
    pub ed25519_check_us: f64,
}

impl Default for Model {
    fn default() -> Self {
        Self {
            host_mbit_s: 750.0,
            flow_mbit_s: 800.0,
            kappa: 20_000.0,
            jitter: 0.02,
            packet_bytes: 1448,
            packet_overhead_bytes: 66,
            queue_ms: 50.0,
            loss: 0.0,
            tuned_tcp: true,
            disk_mbit_s: 750.0,
            sync_us: 1000.0,
            state_bytes_per_tx: 80.0,
            cpus: 4,
            message_us: 8.0,
            link_ns_per_byte: 0.9,
            hash_ns_per_byte: 0.42,
            copy_ns_per_byte: 0.3,
            tx_hash_ns_per_byte: 1.2,
            execute_us_per_tx: 1.0,
            event_us: 2.0,
            action_us: 0.3,
            bls_sign_us: 500.0,
            bls_check_us: 1500.0,
            bls_add_signature_us: 35.0,
            bls_add_key_us: 1.0,
            bls_weigh_us: 150.0,
            ed25519_sign_us: 25.0,
            ed25519_check_us: 50.0,
        }
    }
}

/// The length in front of each frame.
const FRAME_PREFIX_BYTES: usize = 4;

/// A TLS 1.3 record holds this much, and adds a header, a type and a tag.
const RECORD_BYTES: usize = 16_384;
const RECORD_OVERHEAD_BYTES: usize = 22;

impl Model {
    /// Names the first parameter that is out of range. The ranges keep virtual time from overflowing.
    pub fn check(&self) -> Result<(), String> {
        let fields = serde_json::json!(self);
        let fields = fields.as_object().into_iter().flatten();
        for (name, value) in fields.filter(|(_, value)| !value.is_boolean()) {
            let range = match name.as_str() {
                "jitter" => 0.0..=1.0,
                "loss" => 0.0..=0.2,
                "cpus" => 1.0..=1024.0,
                "state_bytes_per_tx" => 0.0..=1e6,
                "host_mbit_s" | "flow_mbit_s" | "disk_mbit_s" | "kappa" => 1.0..=1e9,
                "packet_bytes" => 500.0..=65_535.0,
                "packet_overhead_bytes" => 0.0..=500.0,
                // Without it, a replica that asks for itself again would stop time.
                "event_us" => 0.01..=1e6,
                _ if name.ends_with("per_byte") || name.ends_with("per_tx") => 0.0..=1000.0,
                _ => 0.0..=1e6,
            };
            let value = value.as_f64().unwrap_or(f64::NAN);
            if !range.contains(&value) {
                let (least, most) = range.into_inner();
                return Err(format!("model.{name} is {value}, but must be from {least} to {most}"));
            }
        }
        Ok(())
    }

    /// What a frame takes on the wire, if it starts a TLS record and a packet of its own.
    pub fn wire_bytes(&self, frame_bytes: usize) -> usize {
        let plain = frame_bytes + FRAME_PREFIX_BYTES;
        let sealed = plain + plain.div_ceil(RECORD_BYTES) * RECORD_OVERHEAD_BYTES;
        sealed + sealed.div_ceil(self.packet_bytes as usize) * self.packet_overhead_bytes as usize
    }

    pub fn flow_cap_mbit_s(&self, rtt_us: u32) -> f64 {
        self.flow_mbit_s.min(self.kappa * 1000.0 / f64::from(rtt_us.max(1)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_pays_for_each_record_and_each_packet() {
        let model = Model::default();
        assert_eq!(model.wire_bytes(100), 100 + 4 + 22 + 66);
        assert_eq!(model.wire_bytes(65_536), 65_540 + 5 * 22 + 46 * 66);
    }

    #[test]
    fn long_links_are_capped_by_their_round_trip() {
        let model = Model::default();
        assert_eq!((model.flow_cap_mbit_s(2_000), model.flow_cap_mbit_s(200_000)), (800.0, 100.0));
    }
}
