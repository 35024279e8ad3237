//! Gossiping operations until a block carries them.
//!
//! Every node passes on an operation once, after it has checked it, and any proposer that holds
//! one includes it.

use std::sync::Arc;
use std::time::Duration;

use super::cost;
use crate::chain::{Evidence, NodeId, Operation, Request, SignedRequest};
use crate::protocol::{Control, LinkId, Notice, Offence, OperationRefusal, Replica};
use crate::topology::{Membership, Rejection};

const REPEAT_PERIOD: Duration = Duration::from_secs(2);

/// How many peers, drawn anew each time, hear a repeat.
const REPEAT_LINKS: usize = 4;

impl Replica {
    pub(super) fn report(&mut self, evidence: Evidence) {
        if let Some(offender) = self.new_offender(&evidence) {
            self.notice(Notice::Equivocation { height: evidence.height(), offender });
            self.gossip_operation(Operation::Evidence(evidence), offender, None);
        }
    }

    /// One offence at a time is pursued against a validator, since each costs two pairings.
    fn new_offender(&self, evidence: &Evidence) -> Option<NodeId> {
        let offender = self.membership.offender(evidence)?;
        (!self.operations.accuses(&offender) && !self.membership.has_convicted(&offender))
            .then_some(offender)
    }

    pub(super) fn on_operation(&mut self, link: LinkId, operation: &Operation) {
        match operation {
            Operation::Evidence(evidence) => self.on_evidence(link, evidence),
            Operation::Request(signed) => {
                let pairings = if matches!(signed.request, Request::Join(_)) { 2 } else { 0 };
                if !self.operations.contains(&signed.id())
                    && self.affords(link, cost::IDENTITY_CHECK + pairings * cost::PAIRING_CHECK)
                    && let Err(OperationRefusal::Invalid(_)) = self.take_request(signed, Some(link))
                {
                    self.disconnect(link, Offence::BadOperation);
                }
            }
        }
    }

    fn on_evidence(&mut self, link: LinkId, evidence: &Evidence) {
        if self.new_offender(evidence).is_none() || !self.affords(link, 2 * cost::PAIRING_CHECK) {
            return;
        }
        self.counters.signature_checks += 2;
        if self.membership.proves(evidence, &*self.setup.verifier) {
            self.report(evidence.clone());
        } else {
            self.disconnect(link, Offence::BadOperation);
        }
    }

    /// `from` is `None` for a request that this node answers for.
    pub(in crate::protocol) fn take_request(
        &mut self,
        signed: &SignedRequest,
        from: Option<LinkId>,
    ) -> Result<(), OperationRefusal> {
        if self.operations.contains(&signed.id()) {
            return Ok(());
        }
        // It would hold its place in the queue until that height.
        if signed.after > self.schedule.horizon() {
            return Err(OperationRefusal::CatchingUp);
        }
        match self.membership.screen(signed) {
            Err(Rejection::Replayed) => return Ok(()),
            screened => screened?,
        }
        if !self.operations.admit(&signed.signer, &self.membership, self.now.moment) {
            return Err(OperationRefusal::Busy);
        }
        self.counters.signature_checks += 1;
        signed
            .check(&self.setup.genesis.chain_id, &*self.setup.verifier)
            .map_err(OperationRefusal::Invalid)?;
        self.gossip_operation(signed.clone().into(), signed.signer, from);
        Ok(())
    }

    fn gossip_operation(&mut self, operation: Operation, party: NodeId, from: Option<LinkId>) {
        let mut links = self.mesh_links(self.consensus.head().height);
        if links.is_empty() {
            links = self.links_towards_proposers();
        }
        links.retain(|link| Some(*link) != from);
        self.send_to_all(links, &Control::Operation(Box::new(operation.clone())));
        // Evidence comes to rest with every node that has seen it, so none need answer for it.
        let own = from.is_none() && matches!(operation, Operation::Request(_));
        self.operations.add(operation, party, own, &self.membership);
        self.stirred = true;
    }

    /// A few validators, or else a few bootnodes.
    fn links_towards_proposers(&mut self) -> Vec<LinkId> {
        let mut links = self.peers.validators();
        if links.is_empty() {
            links = self.peers.links_where(|_| true);
        }
        self.rng.shuffle(&mut links);
        links.truncate(REPEAT_LINKS);
        links
    }

    /// A peer may have been down, or too far behind to judge them.
    pub(super) fn repeat_operations(&mut self) {
        if self.now.moment - self.operations.repeated_at < REPEAT_PERIOD {
            return;
        }
        self.operations.repeated_at = self.now.moment;
        for operation in self.operations.own().cloned().collect::<Vec<_>>() {
            let links = self.links_towards_proposers();
            self.send_to_all(links, &Control::Operation(Box::new(operation)));
        }
    }

    /// Returns whether this node, as a candidate, now has other links to measure.
    pub(super) fn follow_membership(&mut self, membership: Arc<Membership>) -> bool {
        let before = std::mem::replace(&mut self.membership, membership);
        self.operations.settle(&self.membership);
        let id = self.setup.signer.id();
        !self.is_member() && before.probes(&id) != self.membership.probes(&id)
    }

    /// Whether this node's next header would tell the ledger something new of who is absent.
    pub(super) fn has_liveness_news(&self) -> bool {
        self.seat()
            .me
            .is_some_and(|me| self.membership.awaits_liveness_report(me, &self.attendance.silent()))
    }
}
