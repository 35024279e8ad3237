//! How many threads share a job on a host of a given size. The node and the simulator agree on it.

/// One network shard encrypts and hashes several Gbit/s, so more than four would idle.
pub fn network_shards(cpus: usize) -> usize {
    (cpus.saturating_sub(2) / 2).clamp(1, 4)
}

/// The threads that build and validate bodies.
pub fn body_threads(cpus: usize) -> usize {
    (cpus / 4).clamp(1, 4)
}
