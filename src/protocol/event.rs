//! What a driver tells the protocol.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::state_sync::{Manifest, Trust};
use super::{Message, Verdict};
use crate::chain::{
    AppHash, Batch, BatchId, BlockId, BlockLimits, Body, Genesis, Header, Height, NodeId, Record,
    Signer, TxId, Verifier,
};
use crate::topology::{Membership, Plan};

/// The driver's name for one life of a link. A link that comes back gets a new one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub u64);

pub const DEPARTURE_PERIOD: Duration = Duration::from_millis(100);

#[derive(Clone, Debug)]
pub enum Event {
    /// The moment from [`super::Replica::next_deadline`] has come. An early or extra one is harmless.
    Timeout,
    /// Both lanes to `peer` are ready, and it has proved its identity. This ends any older link to it.
    LinkUp {
        link: LinkId,
        peer: NodeId,
    },
    LinkDown(LinkId),
    Received {
        link: LinkId,
        message: Message,
    },
    /// A bulk message has left for the network, this long after it was sent. A driver reports one
    /// every [`super::DEPARTURE_PERIOD`] at most for each connection.
    Departed {
        link: LinkId,
        waited: Duration,
    },
    /// Answers [`super::Action::Verify`].
    Verified(Verdict),
    /// Answers [`super::BodyAction::Build`].
    Built {
        ticket: u64,
        body: Arc<Body>,
    },
    /// Answers [`super::BodyAction::Assemble`]; `None` if the body is malformed.
    Assembled {
        block: BlockId,
        body: Option<Arc<Body>>,
    },
    /// The application rejects this block as a proposal. Comes just before its [`Event::Assembled`].
    /// The block gets a nil prevote, but is still executed if a quorum commits it.
    Refused(BlockId),
    /// Answers [`super::StorageAction::Store`], once the block would survive a power cut.
    BlockStored(BlockId),
    /// The oldest `count` unanswered [`super::StorageAction::Record`]s would now survive a power cut.
    VoteLogSynced {
        count: usize,
    },
    /// Answers [`super::StorageAction::Commit`], in order of height.
    Executed(Executed),
    /// Answers [`super::StorageAction::Serve`], with the bytes that were read for it.
    Served {
        link: LinkId,
        bytes: usize,
    },
    /// Retention has dropped every block below this height.
    Pruned {
        earliest: Height,
    },
    /// The application has dealt with this batch in some other way than by committing it whole.
    Withdrawn(BatchId),
    /// One transaction, to execute after those that were accepted before it. The driver has asked
    /// [`super::Replica::check_room`], and bounds how many it accepts meanwhile.
    Accepted(Arc<Batch>),
    /// The application's check no longer passes these accepted transactions, and says why.
    Evicted(Vec<(TxId, String)>),
    /// What the application allows in a block from now on.
    Limits(BlockLimits),
    /// All the snapshots that this node holds now, each made or restored by itself.
    Snapshots(Vec<Arc<Manifest>>),
}

#[derive(Clone, Debug)]
pub struct Executed {
    pub height: Height,
    pub app_hash: AppHash,
    /// The plan of the view that this block made, in force from `height + view_delay`.
    pub plan: Option<Arc<Plan>>,
    /// As this block left it, or a later one that has executed with it.
    pub membership: Arc<Membership>,
}

/// What a replica is, for as long as it runs.
#[derive(Clone)]
pub struct Setup {
    pub genesis: Arc<Genesis>,
    pub signer: Arc<dyn Signer>,
    pub verifier: Arc<dyn Verifier>,
    pub limits: Limits,
    /// Varies choices that need not be secret, such as whom to ask first.
    pub seed: u64,
}

/// What an operator chooses for one node alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// The most bytes of accepted transactions that wait for their commit.
    pub mempool_bytes: usize,
    /// The rate at which one peer may pull chunks, for repair and for sync.
    pub serve_bytes_per_s: u64,
    /// The rate at which all peers together may pull snapshots.
    pub snapshot_bytes_per_s: u64,
    /// A node whose last block is older than this does not turn to a snapshot by itself.
    pub trust_period_s: u64,
    /// The node halts if its peers lead it to another block in this one's place.
    pub trust: Option<Trust>,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            mempool_bytes: 64_000_000,
            serve_bytes_per_s: 100_000_000,
            snapshot_bytes_per_s: 25_000_000,
            trust_period_s: 14 * 24 * 3600,
            trust: None,
        }
    }
}

/// A node's durable state. The driver executes every committed block before it starts the replica.
#[derive(Clone, Debug)]
pub struct Recovered {
    /// The last committed block; `None` on a new chain.
    pub last: Option<Arc<Header>>,
    /// The first height that the block log still holds.
    pub earliest: Height,
    /// The application's hash after each of the last `execution_lag` heights. Height 0 is the genesis.
    pub app_hashes: BTreeMap<Height, AppHash>,
    /// Plans by the height from which they are in force: that of the last block, and all later ones.
    pub plans: BTreeMap<Height, Arc<Plan>>,
    /// As the last block left it; `None` will do on a new chain.
    pub membership: Option<Arc<Membership>>,
    /// The vote log, oldest first. Records of committed heights are ignored.
    pub records: Vec<Record>,
    /// The vote log may have dropped records up to this height. It is past `last` after a reset.
    pub forgotten_to: Height,
    /// The blocks that were stored at heights past the last commit.
    pub blocks: Vec<(Arc<Header>, Arc<Body>)>,
}

impl Recovered {
    /// The state of a node that has never run.
    #[cfg(feature = "cli")]
    pub fn at_genesis(plan: Arc<Plan>, app_hash: AppHash) -> Self {
        Self {
            last: None,
            earliest: Height(1),
            app_hashes: BTreeMap::from([(Height(0), app_hash)]),
            plans: BTreeMap::from([(Height(0), plan)]),
            membership: None,
            records: Vec::new(),
            forgotten_to: Height(0),
            blocks: Vec::new(),
        }
    }
}
