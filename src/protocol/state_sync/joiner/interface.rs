//! What a driver gives the joiner, and what it gets back.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;

use crate::chain::{BlockId, Genesis, Hash, Header, Height, NodeId, Power, Verifier};
use crate::protocol::state_sync::{Anchor, Manifest};
use crate::protocol::{Action, Halt};
use crate::topology::View;

/// A block that the operator knows to be in the chain. It is written `HEIGHT:BLOCK_ID`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Trust {
    pub height: Height,
    pub block: BlockId,
}

impl Trust {
    /// Fails if `header` is of another block at the trusted height.
    pub fn check(self, header: &Header) -> Result<(), Halt> {
        let Self { height, block: trusted } = self;
        if header.height == height && header.id() != trusted {
            return Err(Halt::Untrusted { height, trusted, found: header.id() });
        }
        Ok(())
    }
}

pub struct JoinSetup {
    pub genesis: Arc<Genesis>,
    pub verifier: Arc<dyn Verifier>,
    pub id: NodeId,
    /// The last height of this node's own chain, and its latest view.
    pub executed: Height,
    pub view: Arc<View>,
    /// Without it, `view` is the one to trust.
    pub trust: Option<Trust>,
    pub trust_period_s: u64,
    pub on_disk: OnDisk,
    pub seed: u64,
}

/// What earlier attempts have left. All of it is checked again.
#[derive(Clone, Debug, Default)]
pub struct OnDisk {
    /// From [`JoinAction::KeepAnchor`].
    pub anchor: Option<Arc<Anchor>>,
    /// The id of the manifest from [`JoinAction::Begin`].
    pub snapshot: Option<Hash>,
    /// The digest of whatever lies in the place of each piece.
    pub pieces: Vec<Hash>,
}

#[derive(Debug)]
pub enum JoinAction {
    /// As from a replica. It sends, disconnects or sets the peers.
    Common(Action),
    /// Keeps it for the next attempt, by when the peers may have dropped that block.
    KeepAnchor(Arc<Anchor>),
    /// The pieces from now on are of this snapshot.
    Begin(Arc<Manifest>),
    Write {
        index: u32,
        data: Bytes,
    },
    /// The joiner does nothing further.
    End(Ending),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ending {
    /// Every piece has been written.
    Fetched(Arc<Manifest>),
    /// The node should go on from the state that it has.
    GaveUp,
    /// The trusted block, which is of this time, is older than the trust period.
    Expired { time_ms: u64 },
}

/// What the joiner is waiting for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// It has no link to a node that knows state sync.
    NoPeers,
    /// A peer has shown `other` at that height.
    NoTrustedBlock {
        trust: Trust,
        other: Option<BlockId>,
    },
    NoSnapshot,
    FewVouchers {
        height: Height,
        power: Power,
        total: Power,
    },
    /// No peer keeps the blocks after this snapshot.
    NoBlocks {
        height: Height,
    },
    Fetching {
        height: Height,
        done_bytes: u64,
        bytes: u64,
        peers: usize,
    },
}

impl std::str::FromStr for Trust {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let advice = "write HEIGHT:BLOCK_ID, from latest_block_height and latest_block_hash in \
                      the /status of a node that you trust";
        let (height, block) = text.split_once(':').ok_or(advice)?;
        let height = height.trim().parse().ok().filter(|height| *height > 0).ok_or(advice)?;
        let block = block.parse().map_err(|error| format!("in the block id, {error}"))?;
        Ok(Self { height: Height(height), block })
    }
}

impl fmt::Display for Trust {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.height, self.block)
    }
}
