//! Votes and relays on time, and sends each of its own blocks late, but inside the round's timers.

use std::collections::BTreeMap;
use std::time::Duration;

use super::tools::{Adversary, Tools, own_proposal};
use crate::chain::{BlockId, ChainId, ConsensusParams, MockKeys};
use crate::protocol::{Control, Message};
use crate::sim::{HostId, Outbox};

pub struct SlowProposer {
    keys: MockKeys,
    chain: ChainId,
    delay: Duration,
    /// About when the others' timers started. The delay counts from here, so that waiting for a
    /// heartbeat is part of it.
    last_vote_at: Duration,
    release_at: BTreeMap<BlockId, Duration>,
}

impl SlowProposer {
    pub fn new(keys: MockKeys, chain: ChainId, delay: Duration) -> Self {
        Self { keys, chain, delay, last_vote_at: Duration::ZERO, release_at: BTreeMap::new() }
    }

    /// Nine tenths of the first round's tree and propose timers. The rest is for the block to spread.
    pub fn worst_delay(params: &ConsensusParams) -> Duration {
        let [tree, delta, heartbeat] =
            [params.tree_timer_ms, params.delta_ms, params.heartbeat_ms].map(u64::from);
        Duration::from_millis(2 * tree + 2 * delta + heartbeat) * 9 / 10
    }

    /// Returns `message` if it may go now, and otherwise sends it later.
    pub fn hold(&mut self, to: HostId, message: Message, outbox: &mut Outbox) -> Option<Message> {
        if let Some(proposal) = own_proposal(&self.keys, &self.chain, &message) {
            self.release_at.entry(proposal.header.id()).or_insert(self.last_vote_at + self.delay);
        }
        let block = match &message {
            Message::Control(Control::Proposal(proposal)) => proposal.header.id(),
            Message::Control(Control::Header(header)) => header.id(),
            Message::Control(Control::Have(block)) => *block,
            Message::Chunk(chunk) => chunk.block,
            Message::Control(Control::Votes(_)) => {
                self.last_vote_at = outbox.now();
                return Some(message);
            }
            _ => return Some(message),
        };
        let left = self.release_at.get(&block).and_then(|at| at.checked_sub(outbox.now()));
        let Some(left) = left else { return Some(message) };
        outbox.send_after(left, to, message);
        None
    }
}

impl Adversary for SlowProposer {
    fn tamper(&mut self, tools: &mut Tools, message: Message) -> Option<Message> {
        self.hold(tools.to, message, tools.outbox)
    }
}
