//! One block in the pool.

use std::sync::Arc;

use crate::chain::{BlockId, Body, Certified, Header, Height, Proposal, Round, ValidatorIndex};
use crate::protocol::context::Chain;
use crate::protocol::{Halt, Moment};

#[derive(Debug)]
pub(super) enum Content {
    /// The body is on its way, or is being assembled.
    Awaited,
    Held(Arc<Body>),
    /// With the error to stop on, should a quorum commit it all the same.
    Invalid(Halt),
}

#[derive(Debug)]
pub struct Block {
    header: Arc<Header>,
    seen_at: Moment,
    pub(super) content: Content,
    pub(super) proposal: Option<(Arc<Proposal>, ValidatorIndex)>,
    pub(super) first_proposed_in: Option<Round>,
    pub(super) commit: Option<Certified>,
}

impl Block {
    pub(super) fn new(header: Arc<Header>, commit: Option<Certified>, now: Moment) -> Self {
        Self {
            header,
            seen_at: now,
            content: Content::Awaited,
            proposal: None,
            first_proposed_in: None,
            commit,
        }
    }

    pub fn header(&self) -> &Arc<Header> {
        &self.header
    }

    pub fn id(&self) -> BlockId {
        self.header.id()
    }

    pub fn height(&self) -> Height {
        self.header.height
    }

    /// When its header arrived.
    pub fn seen_at(&self) -> Moment {
        self.seen_at
    }

    /// Its latest proposal, and who made that.
    pub fn proposal(&self) -> Option<(&Arc<Proposal>, ValidatorIndex)> {
        self.proposal.as_ref().map(|(proposal, proposer)| (proposal, *proposer))
    }

    /// Whether it has been proposed just once, and by its author. Only then does its header's arrival
    /// tell how long the body has been on its way.
    pub fn is_fresh(&self) -> bool {
        self.proposal().is_some_and(|(proposal, _)| {
            proposal.justification.is_none() && self.first_proposed_in == Some(proposal.round)
        })
    }

    /// The precommits that decide it.
    pub fn commit(&self) -> Option<&Certified> {
        self.commit.as_ref()
    }

    pub fn body(&self) -> Option<&Arc<Body>> {
        match &self.content {
            Content::Held(body) => Some(body),
            Content::Awaited | Content::Invalid(_) => None,
        }
    }

    pub fn awaits_body(&self) -> bool {
        matches!(self.content, Content::Awaited)
    }

    pub fn is_invalid(&self) -> bool {
        matches!(self.content, Content::Invalid(_))
    }

    /// This node must relay whichever branch the others' pipelines follow: that of a decided block, or of
    /// a proposal in the first few rounds. Later rounds could open branches without bound, so of those
    /// it takes only the one that it follows itself.
    pub(super) fn may_be_built_on(&self, chain: &Chain) -> bool {
        let followed = || chain.consensus().follows(self.header.instance(), self.id());
        let early = |round| round == Round::FIRST || chain.consensus().may_skip_early(round);
        (self.first_proposed_in.is_some_and(early) || self.commit.is_some() || followed())
            && !self.is_invalid()
    }
}
