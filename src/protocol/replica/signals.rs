//! Which components hear each signal.

use super::Replica;
use crate::protocol::Action;
use crate::protocol::outbox::Signal;

impl Replica {
    pub(super) fn on_signal(&mut self, signal: Signal) {
        let Self { cx, out, signing, votes, vote_router, disseminator, transactions, .. } = self;
        match signal {
            Signal::Learned(instance, fact) => cx.chain.learn(instance, fact),
            Signal::RoundEntered => {
                votes.restart_stall_timer(cx, out);
                self.watch_proposal();
            }
            Signal::Stalled => transactions.on_stalled(cx, out),
            Signal::HeadAdvanced => {
                cx.blocks.on_head_advanced(&cx.chain);
                votes.on_head_advanced(&cx.chain, self.sync.is_behind(cx));
                signing.on_head_advanced(&cx.chain);
                self.timeouts.on_head_advanced(cx, out);
                // Full nodes learn of each block this way.
                let guests = cx.peers.links_where(|peer| !peer.is_validator());
                self.send_status(&guests);
            }
            Signal::HorizonAdvanced => self.sync.on_horizon_advanced(cx, out),

            Signal::ValidatorLinked(link) => {
                disseminator.on_validator_linked(cx, votes, link, out);
                vote_router.on_validator_linked(cx, link, signing.released_votes(&cx.chain), out);
                transactions.on_validator_linked(cx, link, out);
            }
            Signal::Offended(link, offence) => {
                if cx.peers.get(link).is_some() {
                    out.act(Action::Disconnect { link, offence });
                    self.on_link_down(link);
                }
            }

            Signal::VoteReleased(vote) => {
                vote_router.send_own_vote(cx, &vote, out);
                votes.on_own_vote(&cx.chain, vote, out);
            }
            Signal::ProposalReleased(proposal, body) => {
                cx.blocks.on_own_proposal(&cx.chain, &proposal, body, out)
            }

            Signal::ProposalAccepted { from, proposal, proposer, body } => {
                let header = &proposal.header;
                self.monitor.on_proposal(cx, &proposal);

                votes.check_justification(&cx.chain, &proposal, out);
                cx.blocks.add(&cx.chain, header, body, votes.commit_of(header), out);
                cx.blocks.attach(from, proposal, proposer, out);
            }
            Signal::ProposalDiscarded(header) => {
                transactions.on_proposal_discarded(cx, header.id())
            }
            Signal::HeaderCertified(header) => {
                cx.blocks.add(&cx.chain, &header, None, votes.commit_of(&header), out)
            }
            Signal::BlockAdded(block) => disseminator.on_block_added(cx, block, out),
            Signal::BlockProposed { from, block } => {
                disseminator.on_block_proposed(cx, votes, from, block, out);
                self.watch_proposal();
            }
            Signal::BodyAccepted(block) => {
                if let Some(wait) = disseminator.usual_wait(block) {
                    self.capacity.on_link_wait(cx, wait);
                }
                disseminator.on_body_judged(cx, block);
                transactions.on_body_accepted(cx, block);
                self.timeouts.on_body_accepted(cx, block);
            }
            Signal::BlockRejected(block) => {
                disseminator.on_body_judged(cx, block);
                self.divergence.on_block_rejected(cx, block, out);
            }
            Signal::BlockRemoved(block) => disseminator.on_block_removed(block),

            Signal::VotesReceived { from, subject, votes } => {
                vote_router.relay(cx, from, subject, &votes, out)
            }
            Signal::ForgeryFound(signer) => vote_router.on_forgery(cx, signer, out),
            Signal::OwnVoteSeen(subject) => signing.on_own_vote_seen(&cx.chain, &subject, out),
            Signal::OwnVoteCertified(subject) => {
                signing.on_own_vote_certified(&cx.chain, &subject, out)
            }
            Signal::Certified(certified) => {
                cx.blocks.on_certified(&cx.chain, certified, out);
                votes.hurry_if_header_is_missing(cx, out);
            }
            Signal::Equivocation(evidence) => self.operations.on_equivocation(cx, evidence, out),

            Signal::LoadDeclared { id, overloaded } => {
                self.capacity.on_declared(&cx.chain, id, overloaded)
            }
            Signal::ChunkBytes { received, sent } => self.capacity.on_chunk_bytes(received, sent),

            Signal::CommitWanted(link, height) => self.server.on_want_commit(cx, link, height, out),
            Signal::ChunksGranted { link, block, chunks } => {
                disseminator.on_chunks_granted(cx, votes, link, block, chunks, out)
            }

            Signal::DemandRaised => {
                self.timeouts.on_demand(transactions.demand(), cx.now());
                self.watch_proposal();
            }
            // These only call for another step, or another look at the parked messages.
            Signal::Tick
            | Signal::LateBlockDecided
            | Signal::TransactionsReady
            | Signal::OperationAdded
            | Signal::ProposerReady => {}
        }
    }
}
