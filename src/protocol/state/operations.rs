//! Operations that wait for a block.

use crate::chain::{Height, MAX_BLOCK_OPERATIONS, Operation};

/// Evidence that no block has taken within this many heights is dropped.
const LIFETIME_HEIGHTS: u64 = 1000;

#[derive(Debug, Default)]
pub struct Operations {
    /// At most one piece of evidence against each validator, with whether it has committed.
    known: Vec<(Operation, bool)>,
}

impl Operations {
    pub fn is_new(&self, Operation::Evidence(new): &Operation) -> bool {
        self.known.iter().all(|(Operation::Evidence(known), _)| known.offender() != new.offender())
    }

    pub fn add(&mut self, operation: Operation) {
        self.known.push((operation, false));
    }

    /// What the next block should carry, given what the blocks before it do.
    pub fn select(&self, in_line: &[&Operation]) -> Vec<Operation> {
        let waiting = self
            .known
            .iter()
            .filter(|(operation, committed)| !committed && !in_line.contains(&operation));
        waiting.map(|(operation, _)| operation.clone()).take(MAX_BLOCK_OPERATIONS).collect()
    }

    pub fn commit(&mut self, height: Height, operations: &[Operation]) {
        for (operation, committed) in &mut self.known {
            *committed |= operations.contains(operation);
        }
        self.known.retain(|(Operation::Evidence(evidence), _)| {
            evidence.height().plus(LIFETIME_HEIGHTS) > height
        });
    }
}
