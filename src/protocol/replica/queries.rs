//! What the driver can ask of the replica without changing it.

use std::sync::Arc;

use super::Replica;
use crate::chain::{ConsensusParams, Round};
use crate::protocol::diagnosis::Witnesses;
use crate::protocol::{LinkId, Message, PeerSnapshot, Problem, RoundState, Snapshot, rules};

/// How many rounds before the current one have their votes shown.
const SHOWN_ROUNDS: u32 = 8;

impl Replica {
    pub fn snapshot(&self) -> Snapshot {
        let (chain, (mempool_txs, mempool_bytes)) = (&self.cx.chain, self.transactions.size());
        let peers = self.cx.peers.iter().map(|(link, peer)| PeerSnapshot {
            link,
            id: peer.id(),
            committed: peer.committed(),
            rtt: peer.rtt(),
        });
        Snapshot {
            committed: chain.committed(),
            executed: chain.timeline().executed(),
            round: chain.round(),
            pipeline_depth: chain.consensus().pipeline().count() as u64,
            catching_up: self.sync.is_catching_up(&self.cx),
            index: chain.epoch().me,
            plan: Arc::clone(&chain.epoch().plan),
            peers: peers.collect(),
            mempool_txs,
            mempool_bytes,
            has_backlog: self.has_backlog(),
            counters: self.out.counters,
        }
    }

    /// Whether the peer knows the rules that `message` needs. The replica's own sends have passed this.
    pub fn may_send(&self, link: LinkId, message: &Message) -> bool {
        rules::may_send(&self.cx, link, message)
    }

    /// The highest limits on sizes, from the head on.
    pub fn widest_limits(&self) -> ConsensusParams {
        self.cx.chain.coming_limits(u32::max)
    }

    /// What is wrong now, the most telling first.
    pub fn problems(&self) -> Vec<Problem> {
        let Self { cx, signing, sync, votes, .. } = self;
        self.monitor.problems(cx, Witnesses { signing, sync, votes })
    }

    pub fn round_state(&self) -> RoundState {
        let (chain, head) = (&self.cx.chain, self.cx.chain.consensus().head_state());
        let rounds = Round(head.round.0.saturating_sub(SHOWN_ROUNDS))..=head.round.next();
        let age_ms = self.monitor.height_age(&self.cx).as_millis() as u64;
        RoundState {
            height: chain.head().height,
            started_ms: chain.unix_ms().saturating_sub(age_ms),
            head,
            proposer: self.cx.proposer(chain.head(), head.round),
            plan: Arc::clone(&chain.epoch().plan),
            votes: self.votes.votes_in(chain.head(), rounds),
        }
    }
}
