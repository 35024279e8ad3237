//! Proposes and votes on time, and passes on every chunk of others' blocks late, but inside the
//! tree timer.

use std::collections::BTreeSet;
use std::time::Duration;

use super::tools::{Adversary, Tools, own_proposal};
use crate::chain::{BlockId, ChainId, ConsensusParams, MockKeys};
use crate::protocol::Message;
use crate::sim::{HostId, Outbox};

pub struct LateRelay {
    keys: MockKeys,
    chain: ChainId,
    delay: Duration,
    own: BTreeSet<BlockId>,
}

impl LateRelay {
    pub fn new(keys: MockKeys, chain: ChainId, delay: Duration) -> Self {
        Self { keys, chain, delay, own: BTreeSet::new() }
    }

    /// Nine tenths of the tree timer.
    pub fn worst_delay(params: &ConsensusParams) -> Duration {
        Duration::from_millis(params.tree_timer_ms.into()) * 9 / 10
    }

    /// Returns `message` if it may go now, and otherwise sends it later.
    pub fn hold(&mut self, to: HostId, message: Message, outbox: &mut Outbox) -> Option<Message> {
        if let Some(proposal) = own_proposal(&self.keys, &self.chain, &message) {
            self.own.insert(proposal.header.id());
        }
        if !matches!(&message, Message::Chunk(chunk) if !self.own.contains(&chunk.block)) {
            return Some(message);
        }
        outbox.send_after(self.delay, to, message);
        None
    }
}

impl Adversary for LateRelay {
    fn tamper(&mut self, tools: &mut Tools, message: Message) -> Option<Message> {
        self.hold(tools.to, message, tools.outbox)
    }
}
