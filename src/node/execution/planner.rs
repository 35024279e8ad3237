//! The thread that derives the ring and the trees of each new view.
//!
//! In a large network that takes seconds, which execution and clients must not wait for. The replica
//! needs its heights in order, so every height is reported through here, with a new view or not.

use std::sync::Arc;

use crate::chain::{Bitmap, TopologyParams};
use crate::node::storage::{Inbox, Shared, groups};
use crate::protocol::{Event, Executed};
use crate::topology::{Plan, View};

pub type DerivePlan = Arc<dyn Fn(View) -> Plan + Send + Sync>;

/// A height whose `plan` is still empty, and the view that it made, if any.
pub type Unplanned = (Executed, Option<View>);

/// `not_proposing` are left out of every ring, for the paper's crash experiments.
pub fn derive_with(params: TopologyParams, not_proposing: Bitmap) -> DerivePlan {
    Arc::new(move |view| Plan::derive(view, &params).without_proposers(&not_proposing))
}

pub fn report_executed(shared: &Shared, inbox: &Inbox<Unplanned>, derive: &DerivePlan) {
    for (executed, view) in groups(inbox).flatten() {
        let plan = view.map(|view| Arc::new(derive(view)));
        shared.emit(Event::Executed(Executed { plan, ..executed }));
    }
}
