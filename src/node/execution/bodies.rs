//! The thread that builds the bodies of this node's proposals, and validates those of others.

use std::sync::Arc;

use crate::chain::{Batch, Body};
use crate::node::storage::{Inbox, Shared, StorageError, groups};
use crate::protocol::{BodyAction, Event};

pub fn build(ticket: u64, batches: &[Arc<Batch>]) -> Result<Event, StorageError> {
    let body = Body::build(batches)
        .map_err(|error| StorageError::new(format!("cannot encode a block: {error}")))?;
    Ok(Event::Built { ticket, body: Arc::new(body) })
}

pub fn build_and_assemble(shared: &Shared, inbox: &Inbox<BodyAction>) -> Result<(), StorageError> {
    // The whole ring waits for this node's proposal, so it goes first.
    let builds_first = |mut actions: Vec<BodyAction>| {
        actions.sort_by_key(|action| !matches!(action, BodyAction::Build { .. }));
        actions
    };
    for action in groups(inbox).flat_map(builds_first) {
        match action {
            BodyAction::Build { ticket, batches, .. } => shared.emit(build(ticket, &batches)?),
            BodyAction::Assemble { header, chunks } => {
                let body =
                    Body::assemble(&header, &chunks, &shared.reader.params_at(header.height));
                shared.emit(Event::Assembled { block: header.id(), body: body.ok().map(Arc::new) });
            }
        }
    }
    Ok(())
}
