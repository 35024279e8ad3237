//! A guest that hands over batches of any size, and most often ones that just fill a frame.

use super::tools::{Adversary, Tools};
use crate::chain::Height;
use crate::protocol::{Control, Lane, Message, max_frame_bytes};
use crate::sim::hunt::random::pick;

/// After this many batches it sends one in every two laps of the ring. More would overload the
/// chain, which any client can do, and then nobody's transactions are due by any height.
const BURST: u64 = 4;

#[derive(Default)]
pub struct FrameFiller {
    sent: u64,
}

impl Adversary for FrameFiller {
    fn tamper(&mut self, tools: &mut Tools, message: Message) -> Option<Message> {
        let (genesis, Height(height)) = (&tools.state.genesis, tools.state.highest());
        let allowed = BURST + height / (2 * genesis.validators.len() as u64);
        if matches!(message, Message::Control(Control::Status(_))) && self.sent < allowed {
            self.sent += 1;
            let txs = pick(tools.rng, &[1, 2, 100, 10_000]);
            let mut forward = |bytes| Message::Forward {
                deadline: None,
                batch: tools.outbox.new_batch(txs, bytes),
            };
            let room =
                max_frame_bytes(Lane::Bulk, &genesis.params.consensus) - forward(0).frame_bytes();
            let sizes =
                [room, room, room - tools.rng.usize(..16), tools.rng.usize(txs as usize..room)];
            let batch = forward(pick(tools.rng, &sizes));
            tools.send(batch);
        }
        Some(message)
    }
}
