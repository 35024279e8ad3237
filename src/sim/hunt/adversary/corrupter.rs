//! A relay that alters chunks.

use super::tools::{Adversary, Tools};
use crate::protocol::Message;
use crate::sim::hunt::random::chance;

pub struct Corrupter;

impl Adversary for Corrupter {
    fn tamper(&mut self, tools: &mut Tools, mut message: Message) -> Option<Message> {
        if let Message::Chunk(chunk) = &mut message
            && chance(tools.rng, 50)
        {
            match tools.rng.u8(..3) {
                0 => chunk.index = tools.rng.u8(..),
                // The receiver computes the digest, so other bytes show as another digest.
                1 => chunk.hash.0[0] ^= 1,
                _ => chunk.block.0[0] ^= 1,
            }
        }
        Some(message)
    }
}
