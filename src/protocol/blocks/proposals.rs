//! Checking proposals, and keeping the first of each round.

use std::sync::Arc;

use super::BlockPool;
use crate::chain::{Body, Evidence, Header, InstanceId, Proposal, Round, ValidatorIndex};
use crate::protocol::budget::{Sender, cost};
use crate::protocol::consensus::Fact;
use crate::protocol::context::Chain;
use crate::protocol::outbox::{Outbox, Outcome, Signal};
use crate::protocol::{LinkId, Offence, rules};

impl BlockPool {
    pub fn proposal(&self, instance: InstanceId, round: Round) -> Option<&Arc<Proposal>> {
        self.proposals.get(&(instance, round))
    }

    /// Whether a proposal for this round can be judged and is worth its memory: the head's next
    /// round at most, or the current round on a block that the pipeline may follow.
    pub fn is_open(&self, chain: &Chain, instance: InstanceId, round: Round) -> bool {
        let follows = if instance == chain.head() {
            round <= chain.round().next()
        } else {
            round <= chain.consensus().round_of(instance)
                && instance.height > chain.head().height
                && self.get(&instance.parent).is_some_and(|parent| {
                    parent.may_be_built_on(chain) && parent.height().next() == instance.height
                })
        };
        follows && instance.height <= chain.horizon()
    }

    /// Right for an instance that [`Self::is_open`].
    pub fn proposer(
        &self,
        chain: &Chain,
        instance: InstanceId,
        round: Round,
    ) -> Option<ValidatorIndex> {
        let author = self.parent_of(chain, instance).map(|parent| parent.author);
        chain.epoch_at(instance.height).plan.proposer(author, instance.height, round)
    }

    pub fn on_proposal(
        &mut self,
        chain: &Chain,
        from: &mut Sender,
        proposal: &Arc<Proposal>,
        out: &mut Outbox,
    ) -> Outcome {
        let (claim, head) = (proposal.claim(), chain.head());
        let first = self.proposal(claim.instance, claim.round).cloned();
        let decided = claim.instance.height <= head.height && claim.instance != head;
        if decided || first.as_ref().is_some_and(|first| first.claim() == claim) {
            return Outcome::Done;
        }
        if !self.is_open(chain, claim.instance, claim.round) {
            return Outcome::TooEarly;
        }
        if !from.affords(cost::IDENTITY_CHECK) {
            return Outcome::Done;
        }
        match (self.authenticate(chain, proposal, out), first) {
            (None, _) => out.disconnect(from.link, Offence::BadProposal),
            (Some(proposer), None) => {
                self.accept(chain, Some(from.link), proposal, proposer, None, out)
            }
            (Some(signer), Some(first)) => {
                let signed =
                    Box::new([(first.claim(), first.signature), (claim, proposal.signature)]);
                out.signal(Signal::Equivocation(Evidence::Proposals { signer, signed }));
                self.on_header(chain, &proposal.header, out);
            }
        }
        Outcome::Done
    }

    /// Takes in a durable proposal of this node's, unless its round has closed meanwhile.
    pub fn on_own_proposal(
        &mut self,
        chain: &Chain,
        proposal: &Arc<Proposal>,
        body: Option<Arc<Body>>,
        out: &mut Outbox,
    ) {
        let (header, round) = (&proposal.header, proposal.round);
        let open = self.is_open(chain, header.instance(), round)
            && self.proposal(header.instance(), round).is_none();
        match chain.epoch_at(header.height).me.filter(|_| open) {
            Some(me) => self.accept(chain, None, proposal, me, body, out),
            None if self.get(&header.id()).is_none() => {
                out.signal(Signal::ProposalDiscarded(Arc::clone(header)));
            }
            None => {}
        }
    }

    /// A header without a proposal is taken only if a quorum has voted for it.
    pub fn on_header(&self, chain: &Chain, header: &Arc<Header>, out: &mut Outbox) {
        if chain.consensus().needed() == Some(header.id()) && header.height <= chain.horizon() {
            out.signal(Signal::HeaderCertified(Arc::clone(header)));
        }
    }

    /// Returns the proposer, if it signed the proposal and that is well formed. A correct peer has
    /// checked the same before it passed the proposal on.
    fn authenticate(
        &self,
        chain: &Chain,
        proposal: &Proposal,
        out: &mut Outbox,
    ) -> Option<ValidatorIndex> {
        let (claim, header) = (proposal.claim(), &proposal.header);
        let proposer = self.proposer(chain, claim.instance, claim.round)?;
        let id = chain.epoch_at(header.height).plan.validators().get(proposer)?.id;
        out.counters.signature_checks += 1;
        let holds = header.is_well_formed(&chain.params_at(header.height).consensus)
            && proposal.justification_fits()
            && (proposal.justification.is_some() || header.author == proposer)
            && chain.verifier().check_identity(
                &id,
                &claim.signed_bytes(chain.chain_id()),
                &proposal.signature,
            );
        holds.then_some(proposer)
    }

    fn accept(
        &mut self,
        chain: &Chain,
        from: Option<LinkId>,
        proposal: &Arc<Proposal>,
        proposer: ValidatorIndex,
        body: Option<Arc<Body>>,
        out: &mut Outbox,
    ) {
        let claim = proposal.claim();
        let earlier = self.proposals.insert((claim.instance, claim.round), Arc::clone(proposal));
        debug_assert!(earlier.is_none());
        let parent = self.parent_of(chain, claim.instance).map(|parent| &**parent);
        let parent_ms = parent.map_or(0, |parent| parent.time_ms);
        let fact = Fact::Proposal {
            round: claim.round,
            block: claim.block,
            valid_round: claim.valid_round,
            timely: proposal.header.time_ms <= chain.latest_block_time_ms(parent_ms)
                && rules::has_consent(chain, &proposal.header, parent),
        };
        out.learn(claim.instance, fact);
        out.signal(Signal::ProposalAccepted {
            from,
            proposal: Arc::clone(proposal),
            proposer,
            body,
        });
    }

    /// Makes an accepted proposal its block's latest, once the block has been added.
    pub fn attach(
        &mut self,
        from: Option<LinkId>,
        proposal: Arc<Proposal>,
        proposer: ValidatorIndex,
        out: &mut Outbox,
    ) {
        let id = proposal.header.id();
        if let Some(block) = self.by_id.get_mut(&id).filter(|block| !block.is_invalid()) {
            let first = block.first_proposed_in.get_or_insert(proposal.round);
            *first = proposal.round.min(*first);
            block.proposal = Some((proposal, proposer));
            out.signal(Signal::BlockProposed { from, block: id });
        }
    }
}
