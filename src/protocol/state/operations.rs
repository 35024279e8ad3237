//! Operations that wait for a block.
//!
//! Only the ledger says that an operation is done. A block that carries a forgery under its id
//! keeps it out of this node's proposals only until that block has executed.

use crate::chain::{
    Hash, Height, MAX_BLOCK_OPERATION_BYTES, MAX_BLOCK_OPERATIONS, NodeId, Operation, Request,
};
use crate::protocol::Moment;
use crate::protocol::state::bucket::Bucket;
use crate::topology::{Membership, Rejection};

const MAX_WAITING_EACH: usize = 16;

/// Anyone can make a key, so all whom the ledger does not know share one allowance.
const MAX_WAITING_OF_STRANGERS: usize = 32;
const STRANGERS_PER_S: u64 = 2;
const STRANGERS_BURST: u64 = 16;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum OperationRefusal {
    #[error("{0}")]
    Invalid(String),
    #[error(transparent)]
    Rejected(#[from] Rejection),
    #[error("the node is catching up; wait for it, or use another")]
    CatchingUp,
    #[error("too many operations are waiting; try again in a few seconds")]
    Busy,
}

#[derive(Debug)]
struct Waiting {
    id: Hash,
    operation: Operation,
    /// Who signed the request, or whom the evidence is against.
    party: NodeId,
    stranger: bool,
    /// This node answers for it, and sends it again until it is done.
    own: bool,
    /// The committed block that seems to carry it.
    carried_at: Option<Height>,
}

#[derive(Debug)]
pub struct Operations {
    /// Oldest first.
    waiting: Vec<Waiting>,
    strangers: Bucket,
    /// When this node last sent its own operations again, and last reported its round trips.
    pub repeated_at: Moment,
    pub reported_at: Option<Moment>,
}

impl Default for Operations {
    fn default() -> Self {
        let strangers = Bucket::new(STRANGERS_PER_S, STRANGERS_BURST);
        Self { waiting: Vec::new(), strangers, repeated_at: Moment(0), reported_at: None }
    }
}

impl Waiting {
    fn request(&self) -> Option<&Request> {
        match &self.operation {
            Operation::Request(signed) => Some(&signed.request),
            Operation::Evidence(_) => None,
        }
    }
}

impl Operations {
    pub fn contains(&self, id: &Hash) -> bool {
        self.waiting.iter().any(|waiting| waiting.id == *id)
    }

    pub fn accuses(&self, offender: &NodeId) -> bool {
        self.waiting.iter().any(|waiting| waiting.party == *offender && waiting.request().is_none())
    }

    pub fn has_report_of(&self, id: &NodeId) -> bool {
        let is_report = |waiting: &Waiting| matches!(waiting.request(), Some(Request::Latency(_)));
        self.waiting.iter().any(|waiting| waiting.party == *id && is_report(waiting))
    }

    /// Whether one more request of `signer` may be checked and kept.
    pub fn admit(&mut self, signer: &NodeId, membership: &Membership, now: Moment) -> bool {
        let count = |wanted: &dyn Fn(&Waiting) -> bool| {
            self.waiting.iter().filter(|waiting| wanted(waiting)).count()
        };
        count(&|waiting| waiting.party == *signer) < MAX_WAITING_EACH
            && (membership.knows(signer)
                || count(&|waiting| waiting.stranger) < MAX_WAITING_OF_STRANGERS
                    && self.strangers.admit(now, 1))
    }

    pub fn add(&mut self, operation: Operation, party: NodeId, own: bool, membership: &Membership) {
        let (id, stranger) = (operation.id(), !membership.knows(&party));
        self.waiting.push(Waiting { id, operation, party, stranger, own, carried_at: None });
    }

    pub fn own(&self) -> impl Iterator<Item = &Operation> {
        let open =
            self.waiting.iter().filter(|waiting| waiting.own && waiting.carried_at.is_none());
        open.map(|waiting| &waiting.operation)
    }

    /// What the block at `height` should carry, given what the blocks in line before it do.
    pub fn select<'a>(
        &self,
        height: Height,
        in_line: impl Iterator<Item = &'a Operation>,
    ) -> Vec<Operation> {
        if self.waiting.is_empty() {
            return Vec::new();
        }
        let in_line: Vec<Hash> = in_line.map(Operation::id).collect();
        let open = self
            .waiting
            .iter()
            .filter(|waiting| waiting.carried_at.is_none() && !in_line.contains(&waiting.id));
        let mut bytes = 0;
        open.map(|waiting| &waiting.operation)
            .filter(|operation| operation.lifetime().contains(&height))
            .take(MAX_BLOCK_OPERATIONS)
            .take_while(|operation| {
                bytes += operation.encoded_bytes();
                bytes <= MAX_BLOCK_OPERATION_BYTES
            })
            .cloned()
            .collect()
    }

    pub fn commit(&mut self, height: Height, operations: &[Operation]) {
        for id in operations.iter().map(Operation::id) {
            if let Some(waiting) = self.waiting.iter_mut().find(|waiting| waiting.id == id) {
                waiting.carried_at.get_or_insert(height);
            }
        }
    }

    /// Drops what `membership` shows to be done or too old.
    pub fn settle(&mut self, membership: &Membership) {
        self.waiting.retain_mut(|waiting| {
            waiting.carried_at.take_if(|height| *height <= membership.height());
            let done = match waiting.operation {
                Operation::Request(_) => membership.receipt(&waiting.id).is_some(),
                Operation::Evidence(_) => membership.has_convicted(&waiting.party),
            };
            !done && membership.height() < *waiting.operation.lifetime().end()
        });
    }
}
