//! Proposals that arrive: checking them, and passing them on.
//!
//! A header is small, so proposals are gossiped in every profile. A node that its tree has missed
//! thus knows what it lacks.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Outcome, cost};
use crate::chain::{Bitmap, Body, Evidence, Header, InstanceId, Proposal, Round, ValidatorIndex};
use crate::protocol::consensus::Fact;
use crate::protocol::verify::Task;
use crate::protocol::{Control, LinkId, Offence, Replica};
use crate::topology::Tree;

impl Replica {
    pub(super) fn on_proposal(&mut self, link: LinkId, proposal: &Arc<Proposal>) -> Outcome {
        let (claim, head) = (proposal.claim(), self.consensus.head());
        let first = self.proposals.get(&(claim.instance, claim.round)).cloned();
        let decided = claim.instance.height <= head.height && claim.instance != head;
        if decided || first.as_ref().is_some_and(|first| first.claim() == claim) {
            return Outcome::Done;
        }
        if !self.is_open(claim.instance, claim.round) {
            return Outcome::TooEarly;
        }
        if !self.affords(link, cost::IDENTITY_CHECK) {
            return Outcome::Done;
        }
        match (self.authenticate(proposal), first) {
            (None, _) => self.disconnect(link, Offence::BadProposal),
            (Some(proposer), None) => self.accept_proposal(Some(link), proposal, proposer, None),
            (Some(signer), Some(first)) => {
                let signed =
                    Box::new([(first.claim(), first.signature), (claim, proposal.signature)]);
                self.report(Evidence::Proposals { signer, signed });
                self.on_header(&proposal.header);
            }
        }
        Outcome::Done
    }

    /// Whether a proposal for this round can be judged and is worth its memory: the head's next
    /// round at most, or round 0 on a block that the pipeline may follow.
    pub(super) fn is_open(&self, instance: InstanceId, round: Round) -> bool {
        let follows = if instance == self.consensus.head() {
            round <= self.consensus.round().next()
        } else {
            round == Round::FIRST
                && instance.height > self.consensus.head().height
                && self.blocks.get(&instance.parent).is_some_and(|parent| {
                    parent.may_be_built_on() && parent.header.height.next() == instance.height
                })
        };
        follows && instance.height <= self.schedule.horizon()
    }

    /// `None` for the genesis, and for a parent that is not here.
    pub(super) fn parent_of(&self, instance: InstanceId) -> Option<&Arc<Header>> {
        let last = self.last.as_ref().filter(|last| last.id() == instance.parent);
        last.or_else(|| self.blocks.get(&instance.parent).map(|parent| &parent.header))
    }

    /// Right for an instance that [`Self::is_open`].
    pub(super) fn proposer(&self, instance: InstanceId, round: Round) -> Option<ValidatorIndex> {
        let author = self.parent_of(instance).map(|parent| parent.author);
        self.schedule.at(instance.height).plan.proposer(author, instance.height, round)
    }

    /// Returns the proposer, if the proposal is its and is well formed. A correct peer has checked
    /// the same before it passed the proposal on.
    fn authenticate(&mut self, proposal: &Proposal) -> Option<ValidatorIndex> {
        let (claim, header) = (proposal.claim(), &proposal.header);
        let proposer = self.proposer(claim.instance, claim.round)?;
        let id = self.schedule.at(header.height).plan.validators().get(proposer)?.id;
        self.counters.signature_checks += 1;
        let holds = header.is_well_formed(&self.params.consensus)
            && proposal.justification_fits()
            && (proposal.justification.is_some() || header.author == proposer)
            && self.setup.verifier.check_identity(
                &id,
                &claim.signed_bytes(&self.setup.genesis.chain_id),
                &proposal.signature,
            );
        holds.then_some(proposer)
    }

    /// Takes in the first proposal of an open round. This node's own fresh one comes with its `body`.
    pub(super) fn accept_proposal(
        &mut self,
        from: Option<LinkId>,
        proposal: &Arc<Proposal>,
        proposer: ValidatorIndex,
        body: Option<Arc<Body>>,
    ) {
        let (claim, header) = (proposal.claim(), &proposal.header);
        self.proposals.insert((claim.instance, claim.round), Arc::clone(proposal));
        let timely = header.time_ms
            <= self.now.unix_ms.saturating_add(self.params.consensus.max_clock_drift_ms.into());
        let fact = Fact::Proposal {
            round: claim.round,
            block: claim.block,
            valid_round: claim.valid_round,
            timely,
        };
        self.learn(claim.instance, fact);
        if let Some(prevotes) = &proposal.justification
            && self.votes.certified(&prevotes.subject).is_none()
        {
            // Relays do not wait for this check, so none of them answers for it.
            self.verify(
                header.height,
                None,
                Task::Certificate { certificate: Arc::clone(prevotes), header: None },
            );
        }
        self.admit_block(header, body);
        if let Some(block) = self.blocks.get_mut(&claim.block).filter(|block| !block.is_invalid()) {
            block.first_choice |= claim.round == Round::FIRST;
            block.proposal = Some((Arc::clone(proposal), proposer));
            let absent = if self.params.broadcast.avoid_absent {
                &header.absent
            } else {
                &Bitmap::default()
            };
            let trees = self.schedule.at(header.height).plan.trees_around(proposer, absent);
            block.trees = Arc::clone(&trees);
            self.unblocked = true;
            let mut audience = self.audience(header, proposer, &trees);
            audience.retain(|link| Some(*link) != from);
            self.send_to_all(audience, &Control::Proposal(Arc::clone(proposal)));
            self.follow_trees(claim.block);
        }
    }

    /// A proposer tells all its neighbours. A relay tells its mesh peers, its children, who need the
    /// header before the chunks, and the next proposer, who is waiting for it.
    fn audience(
        &self,
        header: &Header,
        proposer: ValidatorIndex,
        trees: &[Tree],
    ) -> BTreeSet<LinkId> {
        let seat = self.schedule.at(header.height);
        let (plan, Some(me)) = (&seat.plan, seat.me) else { return BTreeSet::new() };
        if me == proposer {
            return self.peers.validators().into_iter().collect();
        }
        let children = trees.iter().flat_map(|tree| tree.children(me));
        let next = plan.proposer(Some(header.author), header.height.next(), Round::FIRST);
        let audience = children
            .chain(plan.mesh(me).iter().copied())
            .chain(next)
            .filter(|index| *index != proposer);
        audience.filter_map(|index| self.peers.link_to(plan, index)).collect()
    }

    /// Gives a new link the proposals that are under way, and the chunks that the trees owe it.
    pub(super) fn repeat_proposals(&mut self, link: LinkId) {
        let open = self
            .blocks
            .from(self.consensus.head().height)
            .filter_map(|block| block.proposal.clone());
        for (proposal, _) in open.collect::<Vec<_>>() {
            let block = proposal.header.id();
            self.send(link, Control::Proposal(proposal));
            self.open_outlets(block);
        }
    }
}
