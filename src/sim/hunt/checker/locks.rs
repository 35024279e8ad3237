//! A host precommits only what a quorum prevoted, and leaves its lock only for a later such quorum.
//! Few breaches of these rules end in a fork, so this sees far more of them than `agreement`.

use std::collections::BTreeMap;

use super::{Checker, Finding, Scene, Seen, require};
use crate::chain::{BlockId, InstanceId, Round, Subject, VoteKind};
use crate::sim::HostId;

#[derive(Default)]
pub struct Locks {
    precommits: BTreeMap<(HostId, InstanceId), BTreeMap<Round, BlockId>>,
}

impl Checker for Locks {
    fn name(&self) -> &'static str {
        "locks"
    }

    fn observe(&mut self, scene: &Scene, host: HostId, seen: Seen) -> Finding {
        let Seen::Voted(vote @ &Subject { instance, round, kind, block: Some(block) }) = seen
        else {
            return Ok(());
        };
        let prevoted =
            |round| scene.could_certify(&Subject { round, kind: VoteKind::Prevote, ..*vote });
        let precommits = self.precommits.entry((host, instance)).or_default();
        if kind == VoteKind::Precommit {
            precommits.insert(round, block);
            return require(prevoted(round), || {
                format!("votes {vote:?} without a quorum of prevotes")
            });
        }
        let Some((since, locked)) = precommits.range(..round).next_back() else { return Ok(()) };
        require(*locked == block || (since.0..round.0).map(Round).any(prevoted), || {
            format!("votes {vote:?}, though locked on {locked:?} since round {since}")
        })
    }
}
