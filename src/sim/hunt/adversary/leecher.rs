//! A guest that asks for everything, over and over: votes, commits, headers and whole bodies.

use super::tools::{Adversary, Tools};
use crate::protocol::{Control, Message};

/// How many old blocks it asks each peer for with each status, beside the latest.
const OLD_BLOCKS: usize = 2;

pub struct Leecher;

impl Adversary for Leecher {
    fn tamper(&mut self, tools: &mut Tools, message: Message) -> Option<Message> {
        let Message::Control(Control::Status(_)) = message else { return Some(message) };
        let state = tools.state;
        let validators = state.latest_plan().validators().iter();
        tools.send(Control::Subscribe(validators.map(|(index, _)| index).collect()));
        let ahead = tools.rng.u64(1..1000);
        tools.send(Control::WantCommit(state.highest().plus(ahead)));
        let old = [(); OLD_BLOCKS].map(|()| tools.rng.choice(&state.headers));
        for header in old.into_iter().flatten().chain(state.headers.last()) {
            let (height, block) = (header.height, header.id());
            tools.send(Control::WantCommit(height));
            tools.send(Control::WantHeader(block));
            tools.send(Control::Want { height, block, chunks: header.all_chunks() });
        }
        Some(message)
    }
}
