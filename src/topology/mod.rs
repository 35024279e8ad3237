//! The network view χ = (vid, Π, Λ), and all that every node derives from it alike.
//!
//! Derivations use integers only and break every tie by index, so they agree on all machines.

#[cfg(feature = "cli")]
mod blueprint;
mod graph;
mod membership;
mod mesh;
mod plan;
mod ring;
#[cfg(test)]
mod tests;
mod tree;
mod view;

#[cfg(feature = "cli")]
pub use blueprint::{Blueprint, Placement, RttMatrix, Rtts};
pub use membership::{Membership, Misbehaviour, MisbehaviourKind, Probe, Rejection};
pub use plan::Plan;
pub use tree::{RelayLists, Tree};
pub use view::{Member, Standing, View};

/// Scrambles `seed` and `item` into a sort key. It is the SplitMix64 finaliser, spelled out because
/// a library's generator may change between versions, and the ring must not.
pub fn scramble(seed: u64, item: u64) -> u64 {
    let mut x = seed.wrapping_add(item.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15));
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

fn seed_of(bytes: &[u8; 32]) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|i| bytes[i]))
}
