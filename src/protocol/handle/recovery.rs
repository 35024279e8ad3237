//! Picking up after a restart from what was durable.

use std::sync::Arc;

use crate::chain::{Body, Certificate, Header, Record, Vote};
use crate::protocol::consensus::Fact;
use crate::protocol::state::blocks::Block;
use crate::protocol::{RecoveryError, Replica};

impl Replica {
    pub(in crate::protocol) fn recover(
        &mut self,
        mut records: Vec<Record>,
        blocks: Vec<(Arc<Header>, Arc<Body>)>,
    ) -> Result<(), RecoveryError> {
        let committed = self.committed();
        self.signing.forget_to(committed);
        for (header, body) in blocks.into_iter().filter(|(header, _)| header.height > committed) {
            let id = header.id();
            self.blocks.insert(Block::new(header, self.now.moment));
            self.hold_block(id, body);
            self.on_stored(id);
        }
        records.retain(|record| record.height() > committed);
        // All signatures first, so that none in a certificate looks like somebody else's.
        for record in &records {
            match record {
                Record::Vote(vote) | Record::Lock { precommit: vote, .. } => {
                    self.recall_vote(*vote)
                }
                Record::Proposal(proposal) => {
                    let (instance, round) = (proposal.header.instance(), proposal.round);
                    self.signing.proposals.insert((instance, round), Arc::new(proposal.clone()));
                    self.learn(instance, Fact::Ahead { round });
                }
            }
        }
        for record in &records {
            if let Record::Lock { prevotes, .. } = record {
                self.recall_prevotes(prevotes)?;
            }
        }
        Ok(())
    }

    fn recall_vote(&mut self, vote: Vote) {
        self.signing.votes.insert(vote.subject, vote.signature);
        self.consensus.restore(&vote.subject);
        if vote.subject.instance.height <= self.schedule.horizon() {
            self.cast(vote);
        }
    }

    fn recall_prevotes(&mut self, prevotes: &Certificate) -> Result<(), RecoveryError> {
        let height = prevotes.subject.instance.height;
        if height <= self.schedule.horizon() {
            let validators = self.schedule.at(height).plan.validators();
            let certified = prevotes.clone().check(
                &self.setup.genesis.chain_id,
                validators,
                &*self.setup.verifier,
            );
            self.on_certified(certified.map_err(|_| {
                RecoveryError("the vote log holds a lock that is not of this chain")
            })?);
        }
        Ok(())
    }
}
