//! What nodes say to each other. Nothing here has been checked yet.

use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use super::state_sync::{Piece, SnapshotMessage};
use crate::chain::{
    AppHash, Batch, Bitmap, BlockId, Certificate, ChunkSet, Hash, Header, Height, InstanceId,
    Operation, Proposal, Round, Signature, SignedComplaint, Subject, ValidatorIndex,
};

/// Which of a link's connections a message takes, so that votes never queue behind chunks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// Reliable and in order while the link is up. If its queue overflows, the link is closed.
    Control,
    /// In any order. If its queue is full, the message is dropped, and the protocol repairs that.
    Bulk,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Control(Control),
    Chunk(Chunk),
    /// Transactions for the receiver to propose at or before `deadline`, as it has invited. With
    /// no deadline, a node that never proposes hands them over for good.
    Forward {
        deadline: Option<Height>,
        batch: Arc<Batch>,
    },
    /// Of a snapshot, for a peer that has asked for it.
    Piece(Piece),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chunk {
    pub block: BlockId,
    pub index: u8,
    /// The digest of `data`. It is not sent: the receiving driver computes it, so the protocol
    /// checks a chunk without reading it.
    pub hash: Hash,
    pub data: Bytes,
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Control {
    Status(Status),
    /// The reply to a [`Status`], for measuring the round trip.
    Echo {
        nonce: u64,
    },
    Proposal(Arc<Proposal>),
    /// Votes that the sender passes on without having checked them.
    Votes(Arc<Votes>),
    /// Votes that the sender vouches for, in reply to [`Control::Stalled`].
    CheckedVotes(Arc<Votes>),
    Certificate(Arc<Certificate>),
    /// From now on, pass me the votes of these validators.
    Subscribe(Bitmap),
    Stalled(Box<Stalled>),
    /// IHAVE: the sender holds this block.
    Have(BlockId),
    /// IWANT: send these chunks, now or as you get them.
    Want {
        height: Height,
        block: BlockId,
        chunks: ChunkSet,
    },
    WantHeader(BlockId),
    Header(Arc<Header>),
    WantCommit(Height),
    Commit {
        header: Arc<Header>,
        certificate: Arc<Certificate>,
    },
    /// The sender expects to propose at `height`, and has room for `bytes` of the receiver's.
    Invite {
        height: Height,
        bytes: u32,
    },
    /// Transactions wait for a later turn: propose up to this height without idling.
    Demand(Height),
    Operation(Box<Operation>),
    /// Sent with each status, but only to a peer that has sent [`Control::GREETING`].
    Queueing(Queueing),
    /// Gossiped among the validators that have sent [`Control::GREETING`].
    Complaint(Arc<SignedComplaint>),
    /// A header has another hash than the sender's application. Only for the same peers.
    Divergence(Box<Divergence>),
    /// Sent only to a peer that has sent [`Control::GREETING`], or one of these.
    Snapshots(SnapshotMessage),
}

impl Control {
    /// Says that the sender knows the messages of the wire format's first extension, and version 2
    /// of the rules. It is an echo of no status, which a node without them ignores.
    pub const GREETING: Self = Self::Echo { nonce: u64::from_le_bytes(*b"duet+1\0\0") };
}

/// Two applications' hashes after one height.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Divergence {
    pub height: Height,
    pub ours: AppHash,
    pub theirs: AppHash,
}

/// How long blocks wait for the sender's downlink or disk, and for its uplink.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Queueing {
    pub inbound_us: u32,
    pub outbound_us: u32,
}

/// Sent on every link at a steady pace. It doubles as the sign of life.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Status {
    pub nonce: u64,
    pub committed: Height,
    /// The first height that the sender can still serve.
    pub earliest: Height,
    /// Transaction bytes that wait at the sender for a proposer.
    pub backlog_bytes: u32,
    /// The validators whose votes do not reach the sender.
    pub silent: Bitmap,
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Votes {
    pub subject: Subject,
    pub signatures: Vec<(ValidatorIndex, Signature)>,
}

/// The sender has waited long at one step, and lists what it has so that the reply fills the gaps.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Stalled {
    pub instance: InstanceId,
    pub round: Round,
    pub has_proposal: bool,
    /// The checked votes that it holds.
    pub votes: Vec<(Subject, Bitmap)>,
    /// The certificates that it holds.
    pub certified: Vec<Subject>,
}

impl Message {
    pub fn lane(&self) -> Lane {
        match self {
            Self::Control(_) => Lane::Control,
            Self::Chunk(_) | Self::Forward { .. } | Self::Piece(_) => Lane::Bulk,
        }
    }
}

impl From<Control> for Message {
    fn from(control: Control) -> Self {
        Self::Control(control)
    }
}
