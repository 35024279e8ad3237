//! One block at each height, even if the faulty validators made every certificate that they could.

use std::collections::BTreeMap;

use super::interface::{Checker, Finding, Seen, require};
use crate::chain::{BlockId, Height, InstanceId, Subject, VoteKind};
use crate::protocol::{Action, StorageAction};
use crate::sim::HostId;
use crate::sim::hunt::state::RunState;

#[derive(Default)]
pub struct Agreement {
    decided: BTreeMap<Height, BlockId>,
}

impl Agreement {
    /// A certificate settles the parent too. Sync relies on that.
    fn decide(&mut self, instance: InstanceId, block: BlockId) -> Finding {
        for (height, block) in
            [(instance.height, block), (instance.height.minus(1), instance.parent)]
        {
            let first = *self.decided.entry(height).or_insert(block);
            require(first == block, || format!("settles {block:?} at {height}, beside {first:?}"))?;
        }
        Ok(())
    }
}

impl Checker for Agreement {
    fn name(&self) -> &'static str {
        "agreement"
    }

    fn observe(&mut self, state: &RunState, _: HostId, seen: Seen) -> Finding {
        match seen {
            Seen::Action(Action::Storage(StorageAction::Commit { header, .. })) => {
                self.decide(header.instance(), header.id())
            }
            Seen::Voted(
                vote @ &Subject { instance, kind: VoteKind::Precommit, block: Some(block), .. },
            ) if state.could_certify(vote, None) => self.decide(instance, block),
            _ => Ok(()),
        }
    }
}
