//! What one component tells the others. `replica::signals` says who hears each.

use std::sync::Arc;

use crate::chain::{
    BlockId, Body, Certified, ChunkSet, Evidence, Header, Height, InstanceId, NodeId, Proposal,
    Signature, Subject, ValidatorIndex, Vote,
};
use crate::protocol::consensus::Fact;
use crate::protocol::{LinkId, Offence};

#[derive(Debug)]
pub enum Signal {
    /// Something that the rules of consensus need to know.
    Learned(InstanceId, Fact),
    /// The head has entered a round.
    RoundEntered,
    /// The head has stood still for longer than the links explain.
    Stalled,
    /// One or more blocks have committed.
    HeadAdvanced,
    /// A block was executed, so the horizon has moved.
    HorizonAdvanced,
    /// The periodic timer has fired. Conditions that depend on the time may now hold.
    Tick,

    ValidatorLinked(LinkId),
    /// The peer is to be disconnected.
    Offended(LinkId, Offence),

    /// This node's vote is in the vote log, and may now leave the node.
    VoteReleased(Vote),
    /// The same for its proposal. A fresh one comes with its body.
    ProposalReleased(Arc<Proposal>, Option<Arc<Body>>),

    /// The first proposal of an open round, with a valid signature. `from` is `None` for this node's.
    ProposalAccepted {
        from: Option<LinkId>,
        proposal: Arc<Proposal>,
        proposer: ValidatorIndex,
        body: Option<Arc<Body>>,
    },
    /// This node's proposal came too late for its round, and its block will never exist.
    ProposalDiscarded(Arc<Header>),
    /// A block in the pool, valid so far, has a new proposal and is to follow that proposer's trees.
    BlockProposed {
        from: Option<LinkId>,
        block: BlockId,
    },
    /// A header that a quorum has voted for, though this node may have no proposal for it.
    HeaderCertified(Arc<Header>),
    BlockAdded(BlockId),
    /// The whole body is here, and is valid.
    BodyAccepted(BlockId),
    BlockRejected(BlockId),
    /// A block that was not proposed in round 0 is decided, so the next height can now build on it.
    LateBlockDecided,
    BlockRemoved(BlockId),

    /// Unchecked votes that are new here.
    VotesReceived {
        from: LinkId,
        subject: Subject,
        votes: Vec<(ValidatorIndex, Signature)>,
    },
    /// A vote under this validator's name had an invalid signature.
    ForgeryFound(ValidatorIndex),
    /// A valid vote under this node's key.
    OwnVoteSeen(Subject),
    /// A valid certificate that counts this node among its signers.
    OwnVoteCertified(Subject),
    Certified(Certified),
    Equivocation(Evidence),

    /// A validator has signed whether its own lines are too slow for the chain.
    LoadDeclared {
        id: NodeId,
        overloaded: bool,
    },
    /// Chunks of this many bytes have come from a peer, or have been sent to one.
    ChunkBytes {
        received: usize,
        sent: usize,
    },

    /// A peer is stalled at a height that has committed here.
    CommitWanted(LinkId, Height),
    /// A peer's request for chunks of a block in the pool is within its rate.
    ChunksGranted {
        link: LinkId,
        block: BlockId,
        chunks: ChunkSet,
    },

    /// There are transactions to propose or to forward, or a new way to forward them.
    TransactionsReady,
    DemandRaised,
    OperationAdded,
    /// The proposer has finished a build or a wait, and should look at its turn again.
    ProposerReady,
}

impl Signal {
    /// Whether it may enable a vote, a commit, a proposal or a forward.
    pub fn may_enable_a_step(&self) -> bool {
        matches!(
            self,
            Self::Learned(..)
                | Self::HeadAdvanced
                | Self::HorizonAdvanced
                | Self::Tick
                | Self::ValidatorLinked(_)
                | Self::ProposalReleased(..)
                | Self::TransactionsReady
                | Self::DemandRaised
                | Self::OperationAdded
                | Self::ProposerReady
        )
    }

    /// Whether a message that came too early may be waiting for it.
    pub fn may_unpark(&self) -> bool {
        matches!(
            self,
            Self::RoundEntered
                | Self::HorizonAdvanced
                | Self::Tick
                | Self::BlockProposed { .. }
                | Self::BlockAdded(_)
                | Self::LateBlockDecided
        )
    }
}
