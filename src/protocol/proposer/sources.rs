//! The components that a proposer consults, and what its header says about the other validators.

use crate::chain::{Bitmap, FIRST_RULES, ValidatorIndex};
use crate::protocol::capacity::Capacity;
use crate::protocol::complaints::Complaints;
use crate::protocol::context::Context;
use crate::protocol::operations::OperationPool;
use crate::protocol::signing::SigningGuard;
use crate::protocol::timeouts::Timeouts;
use crate::protocol::transactions::TransactionRouter;
use crate::protocol::votes::VoteKeeper;
use crate::topology::View;

/// The trees do well enough without one in this many validators.
const SPARE_RELAYS: usize = 8;

#[derive(Clone, Copy)]
pub struct Sources<'a> {
    pub signing: &'a SigningGuard,
    pub votes: &'a VoteKeeper,
    pub transactions: &'a TransactionRouter,
    pub operations: &'a OperationPool,
    pub timeouts: &'a Timeouts,
    pub complaints: &'a Complaints,
    pub capacity: &'a Capacity,
}

impl Sources<'_> {
    /// This node's liveness report: whom the chain should do without, as down or as slow.
    pub(super) fn absent(&self, cx: &Context) -> Bitmap {
        let (silent, me) = (self.votes.attendance().silent(), cx.chain.epoch().me);
        let mut absent: Bitmap = silent.iter().filter(|index| Some(*index) != me).collect();
        // The application of an imported chain jails whoever is listed, and to be slow is no offence.
        if !cx.chain.is_imported() {
            absent.merge(&self.timeouts.slow_proposers(&cx.chain));
            self.capacity.report(cx, &mut absent);
        }
        absent
    }

    /// Who is to relay this node's block though `absent` or suspended, and who is not though present.
    pub(super) fn relay_exceptions(&self, cx: &Context, view: &View, absent: &Bitmap) -> Bitmap {
        // A node of the first release would not grow the same trees.
        if cx.chain.rules() == FIRST_RULES {
            return Bitmap::default();
        }
        let is_present =
            |index: &ValidatorIndex| view.is_active(*index) && !absent.contains(*index);
        let mut unfit = self.complaints.leaves(cx);
        self.capacity.report(cx, &mut unfit);
        let mut exceptions: Bitmap = unfit.iter().filter(is_present).collect();

        let is_fit = |index| !unfit.contains(index) && !self.votes.attendance().is_silent(index);
        let slow_proposers = self.timeouts.slow_proposers(&cx.chain);
        let recalled: Bitmap =
            slow_proposers.iter().filter(|it| is_fit(*it) && !is_present(it)).collect();
        // The view's own trees are more even than any that are grown for one block.
        if recalled.iter().count() * SPARE_RELAYS >= view.iter().count() {
            exceptions.merge(&recalled);
        }
        exceptions
    }
}
