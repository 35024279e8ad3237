//! Gossiping operations until a block carries them.

use super::cost;
use crate::chain::{Evidence, Operation};
use crate::protocol::{Control, LinkId, Notice, Offence, Replica};

impl Replica {
    pub(super) fn report(&mut self, evidence: Evidence) {
        let (height, index) = (evidence.height(), evidence.offender());
        let operation = Operation::Evidence(evidence);
        if self.operations.is_new(&operation)
            && let Some(offender) =
                self.schedule.at(height).plan.validators().get(index).map(|validator| validator.id)
        {
            self.notice(Notice::Equivocation { height, offender });
            self.send_to_all(
                self.mesh_links(self.consensus.head().height),
                &Control::Operation(Box::new(operation.clone())),
            );
            self.operations.add(operation);
            self.stirred = true;
        }
    }

    pub(super) fn on_operation(&mut self, link: LinkId, operation: &Operation) {
        let Operation::Evidence(evidence) = operation;
        let judgeable = (self.floor()..=self.schedule.horizon()).contains(&evidence.height());
        if !judgeable
            || !self.operations.is_new(operation)
            || !self.affords(link, 2 * cost::PAIRING_CHECK)
        {
            return;
        }
        self.counters.signature_checks += 2;
        let validators = self.schedule.at(evidence.height()).plan.validators();
        if evidence.holds(&self.setup.genesis.chain_id, validators, &*self.setup.verifier) {
            self.report(evidence.clone());
        } else {
            self.disconnect(link, Offence::BadOperation);
        }
    }
}
