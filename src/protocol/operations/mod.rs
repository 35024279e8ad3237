//! The operation pool: membership requests and evidence, from their arrival until a block has
//! carried them.
//!
//! Every node passes on an operation once, after it has checked it, and any proposer that holds
//! one includes it.
//!
//! Invariants:
//! - Nothing is kept or passed on unchecked.
//! - Each signer has a bounded number waiting, and unknown signers share one bound.
//! - Only the membership state says that an operation is done. A block that carries a forgery under
//!   its id keeps it out of this node's proposals only until that block has executed.

mod queue;

use std::time::Duration;

pub use queue::OperationRefusal;

use self::queue::Queue;
use super::budget::{Sender, cost};
use super::context::{Chain, Context};
use super::outbox::{Outbox, Signal};
use super::{Control, LinkId, Moment, Notice, Offence};
use crate::chain::{Evidence, Header, Height, NodeId, Operation, Request, SignedRequest};
use crate::topology::Rejection;

const REPEAT_PERIOD: Duration = Duration::from_secs(2);

/// How many peers, drawn anew each time, hear a repeat.
const REPEAT_LINKS: usize = 4;

#[derive(Debug, Default)]
pub struct OperationPool {
    queue: Queue,
    /// When this node last sent its own operations again.
    repeated_at: Moment,
}

impl OperationPool {
    /// What a block at `height` should carry, if it follows the pipeline.
    pub fn select(&self, cx: &Context, height: Height) -> Vec<Operation> {
        self.queue.select(height, cx.pipeline().flat_map(|block| &block.header().operations))
    }

    pub fn has_latency_report_of(&self, id: &NodeId) -> bool {
        self.queue.has_report_of(id)
    }

    /// Takes in evidence that this node has checked.
    pub fn on_equivocation(&mut self, cx: &Context, evidence: Evidence, out: &mut Outbox) {
        if let Some(offender) = self.new_offender(&cx.chain, &evidence) {
            out.notice(Notice::Equivocation { height: evidence.height(), offender });
            self.add(cx, Operation::Evidence(evidence), offender, None, out);
        }
    }

    /// One offence at a time is pursued against a validator, since each costs two pairings.
    fn new_offender(&self, chain: &Chain, evidence: &Evidence) -> Option<NodeId> {
        let offender = chain.membership().offender(evidence)?;
        (!self.queue.accuses(&offender) && !chain.membership().has_convicted(&offender))
            .then_some(offender)
    }

    pub fn on_operation(
        &mut self,
        cx: &Context,
        from: &mut Sender,
        operation: &Operation,
        out: &mut Outbox,
    ) {
        match operation {
            Operation::Evidence(evidence) => self.on_evidence(cx, from, evidence, out),
            Operation::Request(signed) => {
                let pairings = if matches!(signed.request, Request::Join(_) | Request::Rekey(_)) {
                    2
                } else {
                    0
                };
                if !self.queue.contains(&signed.id())
                    && from.affords(cost::IDENTITY_CHECK + pairings * cost::PAIRING_CHECK)
                    && let Err(OperationRefusal::Invalid(_)) =
                        self.submit(cx, signed, Some(from.link), out)
                {
                    out.disconnect(from.link, Offence::BadOperation);
                }
            }
        }
    }

    fn on_evidence(
        &mut self,
        cx: &Context,
        from: &mut Sender,
        evidence: &Evidence,
        out: &mut Outbox,
    ) {
        if self.new_offender(&cx.chain, evidence).is_none()
            || !from.affords(2 * cost::PAIRING_CHECK)
        {
            return;
        }
        out.counters.signature_checks += 2;
        if cx.chain.membership().proves(evidence, cx.chain.verifier()) {
            self.on_equivocation(cx, evidence.clone(), out);
        } else {
            out.disconnect(from.link, Offence::BadOperation);
        }
    }

    /// `from` is `None` for a request that was submitted to this node, or that it made itself.
    pub fn submit(
        &mut self,
        cx: &Context,
        signed: &SignedRequest,
        from: Option<LinkId>,
        out: &mut Outbox,
    ) -> Result<(), OperationRefusal> {
        let chain = &cx.chain;
        if self.queue.contains(&signed.id()) {
            return Ok(());
        }
        // It would hold its place in the queue until that height.
        if signed.after > chain.horizon() {
            return Err(OperationRefusal::CatchingUp);
        }
        if signed.request.rules() > chain.rules() {
            return Err(OperationRefusal::NeedsRules(signed.request.rules()));
        }
        match chain.membership().screen(signed) {
            Err(Rejection::Replayed) => return Ok(()),
            screened => screened?,
        }
        if !self.queue.admit(&signed.signer, chain.membership(), chain.now()) {
            return Err(OperationRefusal::Busy);
        }
        out.counters.signature_checks += 1;
        signed.check(chain.chain_id(), chain.verifier()).map_err(OperationRefusal::Invalid)?;
        self.add(cx, signed.clone().into(), signed.signer, from, out);
        Ok(())
    }

    /// Keeps a checked operation, and passes it on.
    fn add(
        &mut self,
        cx: &Context,
        operation: Operation,
        party: NodeId,
        from: Option<LinkId>,
        out: &mut Outbox,
    ) {
        debug_assert!(!self.queue.contains(&operation.id()));
        let mut links = cx.mesh_links(cx.chain.head().height);
        if links.is_empty() {
            links = links_towards_proposers(cx, out);
        }
        links.retain(|link| Some(*link) != from);
        out.send_to_all(links, &Control::Operation(Box::new(operation.clone())));
        // Every node that has seen evidence keeps it, so none has to send it again.
        let own = from.is_none() && matches!(operation, Operation::Request(_));
        self.queue.add(operation, party, own, cx.chain.membership());
        out.signal(Signal::OperationAdded);
    }

    /// Sends this node's own requests again. A peer may have been down, or too far behind to judge them.
    pub fn on_tick(&mut self, cx: &Context, out: &mut Outbox) {
        if cx.now() - self.repeated_at < REPEAT_PERIOD {
            return;
        }
        self.repeated_at = cx.now();
        for operation in self.queue.own() {
            let links = links_towards_proposers(cx, out);
            out.send_to_all(links, &Control::Operation(Box::new(operation.clone())));
        }
    }

    pub fn on_commit(&mut self, header: &Header) {
        self.queue.commit(header.height, &header.operations);
    }

    pub fn on_executed(&mut self, chain: &Chain) {
        self.queue.prune(chain.membership());
    }
}

/// A few validators, or else a few bootnodes.
fn links_towards_proposers(cx: &Context, out: &mut Outbox) -> Vec<LinkId> {
    let mut links = cx.peers.validators();
    if links.is_empty() {
        links = cx.peers.links_where(|_| true);
    }
    out.rng.shuffle(&mut links);
    links.truncate(REPEAT_LINKS);
    links
}
