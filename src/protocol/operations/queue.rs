//! The operations that wait for a block, and the limits on their number.

use crate::chain::{
    Hash, Height, MAX_BLOCK_OPERATION_BYTES, MAX_BLOCK_OPERATIONS, NodeId, Operation, Request,
};
use crate::protocol::Moment;
use crate::protocol::budget::Bucket;
use crate::topology::{Membership, Rejection};

const MAX_WAITING_EACH: usize = 16;

/// Anyone can make a key, so all signers that the membership state does not know share one allowance.
const MAX_WAITING_UNKNOWN: usize = 32;
const UNKNOWN_PER_S: u64 = 2;
const UNKNOWN_BURST: u64 = 16;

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
    #[error(
        "it needs version {0} of the rules; the validators start those with `duet net upgrade`"
    )]
    NeedsRules(u8),
}

#[derive(Debug)]
struct Waiting {
    id: Hash,
    operation: Operation,
    /// Who signed the request, or whom the evidence is against.
    party: NodeId,
    /// Whether the membership state did not know the party when the operation came.
    unknown: bool,
    /// It was submitted to this node, which sends it again until it is done.
    own: bool,
    /// The committed block that seems to carry it.
    carried_at: Option<Height>,
}

#[derive(Debug)]
pub struct Queue {
    /// Oldest first.
    waiting: Vec<Waiting>,
    unknown_signers: Bucket,
}

impl Default for Queue {
    fn default() -> Self {
        let unknown_signers = Bucket::new(UNKNOWN_PER_S, UNKNOWN_BURST);
        Self { waiting: Vec::new(), unknown_signers }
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

impl Queue {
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
                || count(&|waiting| waiting.unknown) < MAX_WAITING_UNKNOWN
                    && self.unknown_signers.admit(now, 1))
    }

    pub fn add(&mut self, operation: Operation, party: NodeId, own: bool, membership: &Membership) {
        let (id, unknown) = (operation.id(), !membership.knows(&party));
        self.waiting.push(Waiting { id, operation, party, unknown, own, carried_at: None });
    }

    pub fn own(&self) -> impl Iterator<Item = &Operation> {
        let open =
            self.waiting.iter().filter(|waiting| waiting.own && waiting.carried_at.is_none());
        open.map(|waiting| &waiting.operation)
    }

    /// What the block at `height` should carry, given what the blocks in the pipeline do.
    pub fn select<'a>(
        &self,
        height: Height,
        pipelined: impl Iterator<Item = &'a Operation>,
    ) -> Vec<Operation> {
        if self.waiting.is_empty() {
            return Vec::new();
        }
        let pipelined: Vec<Hash> = pipelined.map(Operation::id).collect();
        let open = self
            .waiting
            .iter()
            .filter(|waiting| waiting.carried_at.is_none() && !pipelined.contains(&waiting.id));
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
    pub fn prune(&mut self, membership: &Membership) {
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
