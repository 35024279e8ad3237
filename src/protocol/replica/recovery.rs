//! Picking up after a restart from what was durable.

use std::sync::Arc;

use super::Replica;
use crate::chain::{Body, Header, Record};
use crate::protocol::consensus::Fact;
use crate::protocol::outbox::Signal;

#[derive(Debug, thiserror::Error)]
#[error("the stored state is incomplete: {0}")]
pub struct RecoveryError(pub(super) &'static str);

impl Replica {
    pub(super) fn recover(
        &mut self,
        mut records: Vec<Record>,
        blocks: Vec<(Arc<Header>, Arc<Body>)>,
    ) {
        let Self { cx, out, signing, .. } = self;
        let committed = cx.chain.committed();
        for (header, body) in blocks.into_iter().filter(|(header, _)| header.height > committed) {
            cx.blocks.restore(&cx.chain, header, body, out);
        }
        records.retain(|record| record.height() > committed);
        // All signatures first, so that none in a certificate looks like somebody else's.
        for record in &records {
            signing.restore(record);
            match record {
                Record::Vote(vote) | Record::Lock { precommit: vote, .. } => {
                    cx.chain.restore_vote(&vote.subject)
                }
                Record::Pause { .. } => {}
                Record::Proposal(proposal) => {
                    out.learn(proposal.header.instance(), Fact::Ahead { round: proposal.round })
                }
            }
        }
        self.drain();
        self.recall_votes();
    }

    /// Counts this node's votes from before the restart, and the prevotes that it locked on.
    pub(super) fn recall_votes(&mut self) {
        let recalled = self.signing.recall(&self.cx.chain);
        for (vote, _) in &recalled {
            self.out.signal(Signal::VoteReleased(*vote));
            self.drain();
        }
        for prevotes in recalled.into_iter().filter_map(|(_, prevotes)| prevotes) {
            let chain = &self.cx.chain;
            let validators = chain.epoch_at(prevotes.subject.instance.height).plan.validators();
            // Corrected results may have changed the view since. The lock holds all the same.
            if let Ok(certified) =
                Arc::unwrap_or_clone(prevotes).check(chain.chain_id(), validators, chain.verifier())
            {
                self.votes.on_certified(chain, certified, &mut self.out);
                self.drain();
            }
        }
    }
}
