//! What the protocol asks of a driver.

use std::sync::Arc;

use bytes::Bytes;

use super::state_sync::SnapshotPart;
use super::{Divergence, Job, LinkId, Message};
use crate::chain::{
    AppHash, Batch, BlockId, Body, Certified, ChunkSet, Hash, Header, Height, LATEST_RULES, NodeId,
    Record, Round,
};

#[derive(Clone, Debug)]
pub enum Action {
    /// Dropped if the link is gone.
    Send {
        link: LinkId,
        message: Message,
    },
    /// Replaces the set of nodes that the driver knows from the view.
    SetPeers(Vec<Peer>),
    /// Closes the link. The protocol has already forgotten it.
    Disconnect {
        link: LinkId,
        offence: Offence,
    },
    /// Runs [`Job::run`] off the consensus shard.
    Verify(Job),
    Body(BodyAction),
    Storage(StorageAction),
    /// This node has given up a transaction from [`super::Event::Accepted`]. Its client should hear.
    Dropped {
        tx: Arc<Batch>,
        reason: DropReason,
    },
    /// Stops the node with this error. The replica does nothing further.
    Halt(Halt),
    /// Only a snapshot can bring this node further, and its peers have one. The driver stops the
    /// replica, and runs a [`super::state_sync::Joiner`] in its place.
    Stranded,
    /// For logs and measurements only.
    Notice(Notice),
}

/// Work on the bytes of a block, which the protocol never reads.
#[derive(Clone, Debug)]
pub enum BodyAction {
    /// Encodes a body with [`Body::build`]. `height` and `time_ms` are those of the coming header.
    Build { ticket: u64, height: Height, time_ms: u64, batches: Vec<Arc<Batch>> },
    /// Joins and validates a body with [`Body::assemble`]. The chunks' digests match the header.
    Assemble { header: Arc<Header>, chunks: Vec<Bytes> },
}

/// Work for the logs and the application.
#[derive(Clone, Debug)]
pub enum StorageAction {
    /// Appends a block, which may never commit, to the block log.
    Store { header: Arc<Header>, body: Arc<Body> },
    /// Appends to the vote log. It must not wait behind a block.
    Record(Record),
    /// Executes the block and makes its commit durable. Commits come in order of height, and each
    /// follows the block's [`Self::Store`], in this run or an earlier one.
    Commit { header: Arc<Header>, certificate: Certified, body: Arc<Body> },
    /// Reads a part of a committed block from the log and sends it, if the log has it.
    Serve { link: LinkId, height: Height, part: Part },
    /// Reads a part of a snapshot and sends it, if it is still there. Nothing answers this.
    ServeSnapshot { link: LinkId, part: SnapshotPart },
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DropReason {
    #[error("the application's check no longer passes it: {0}")]
    Recheck(String),
    #[error("the application's PrepareProposal kept leaving it out")]
    LeftOut,
    #[error("the validators kept passing it over, so their application's check seems to refuse it")]
    Untaken,
    #[error("the chain's limits on sizes were lowered while it waited")]
    TooLarge,
}

/// Another validator.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Peer {
    pub id: NodeId,
    pub address: String,
    /// Whether to keep a link to it open. A link that any other opens is accepted as well.
    pub neighbour: bool,
    /// The identities that it has replaced. It answers by one of them until it has caught up with the change.
    pub former_ids: Vec<NodeId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    /// As one [`super::Control::Commit`].
    Commit,
    /// As [`super::Chunk`]s, if `block` is the one committed at that height.
    Chunks { block: BlockId, chunks: ChunkSet },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Offence {
    #[error("it has been silent for too long")]
    Silent,
    #[error("it sent a malformed header or proposal")]
    BadProposal,
    #[error("it sent a chunk that does not match the header")]
    BadChunk,
    #[error("it sent an invalid signature or certificate")]
    BadSignature,
    #[error("it sent transactions over the chain's limits")]
    BadBatch,
    #[error("it sent an invalid operation")]
    BadOperation,
    #[error("it sent a piece of a snapshot, or a view, that does not match its digest")]
    BadSnapshot,
}

impl Offence {
    /// Whether the driver should refuse this peer for a while. Silence can be the network's fault.
    pub fn earns_back_off(self) -> bool {
        self != Self::Silent
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Halt {
    #[error(
        "the application diverged: after height {height} its hash here is {}, but a quorum signed {}; \
         check that it is deterministic and of the same version as the others, then take its \
         state back to before that height, or clear it, and start the node again",
        hex::encode(ours),
        hex::encode(theirs)
    )]
    AppHash { height: Height, ours: AppHash, theirs: AppHash },
    #[error(
        "the network view diverged: at height {height} its digest here is {ours}, but a quorum signed {theirs}; \
         check that the application's validator updates are deterministic"
    )]
    View { height: Height, ours: Hash, theirs: Hash },
    #[error(
        "a quorum committed block {block} at height {height}, which is invalid here; \
         check that duet and the application are of the same versions as on the other nodes"
    )]
    InvalidCommit { height: Height, block: BlockId },
    #[error(
        "this build is too old: at height {height} the chain follows version {version} of the rules, \
         and this build knows up to version {LATEST_RULES}; upgrade duet, and start it again"
    )]
    TooOld { height: Height, version: u8 },
    #[error(
        "the trusted block at height {height} is {trusted}, but the chain that this node follows has \
         {found}; correct --trust or state_sync.trust, or else the chain is a fork, and needs duet reset"
    )]
    Untrusted { height: Height, trusted: BlockId, found: BlockId },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    /// This node signed a fresh block. `depth` is its height less the last committed one.
    Proposed { height: Height, block: BlockId, depth: u64 },
    /// The instance at `height` has moved on to a round after the first.
    RoundFailed { height: Height, round: Round },
    /// A stage of a block's life ended at this node, this long after its header arrived.
    Stage { stage: Stage, took: std::time::Duration },
    /// The tree timer fired, and the block was pushed to this many mesh peers.
    Pushed { height: Height, peers: usize },
    /// A valid vote under this node's key that it has no record of. It signs nothing until it is
    /// restarted, and then only after a pause.
    KeyInUseElsewhere { height: Height },
    /// The chain holds a vote of this node that it has no record of, as after the loss of its data.
    /// It signs nothing up to and including `until`, even if it is restarted.
    SigningPaused { until: Height },
    /// The validator `other` claims another application hash than this node has.
    Diverged { other: NodeId, found: Divergence },
    /// The block at `height` is the first under the rules of `version`.
    NewRules { height: Height, version: u8 },
    /// This validator signed two conflicting statements.
    Equivocation { height: Height, offender: NodeId },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// The whole body is here and valid.
    Received,
    /// A quorum has prevoted the block.
    Prevoted,
    Committed,
}
