//! Picking up after a restart from what was durable.

use std::sync::Arc;

use super::Replica;
use crate::chain::{Body, Certificate, Header, Record};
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
    ) -> Result<(), RecoveryError> {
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
                    cx.chain.restore_vote(&vote.subject);
                    if record.height() <= cx.chain.horizon() {
                        out.signal(Signal::VoteReleased(*vote));
                    }
                }
                Record::Pause { .. } => {}
                Record::Proposal(proposal) => {
                    out.learn(proposal.header.instance(), Fact::Ahead { round: proposal.round })
                }
            }
        }
        self.drain();
        for record in &records {
            if let Record::Lock { prevotes, .. } = record {
                self.restore_prevotes(prevotes)?;
            }
        }
        Ok(())
    }

    fn restore_prevotes(&mut self, prevotes: &Certificate) -> Result<(), RecoveryError> {
        let (chain, height) = (&self.cx.chain, prevotes.subject.instance.height);
        if height <= chain.horizon() {
            let validators = chain.epoch_at(height).plan.validators();
            let certified =
                (prevotes.clone().check(chain.chain_id(), validators, chain.verifier())).map_err(
                    |_| RecoveryError("the vote log holds a lock that is not of this chain"),
                )?;
            self.votes.on_certified(chain, certified, &mut self.out);
            self.drain();
        }
        Ok(())
    }
}
