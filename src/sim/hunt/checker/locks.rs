//! A host precommits only what a quorum prevoted, and leaves its lock only for a later such quorum.
//! Few breaches of these rules end in a fork, so this sees far more of them than `agreement`.

use std::collections::{BTreeMap, BTreeSet};

use super::interface::{Checker, Finding, Seen, require};
use crate::chain::{BlockId, InstanceId, Record, Round, Subject, VoteKind};
use crate::protocol::{Action, StorageAction};
use crate::sim::HostId;
use crate::sim::hunt::state::RunState;

#[derive(Default)]
pub struct Locks {
    signed: BTreeSet<(HostId, Subject)>,
    precommits: BTreeMap<(HostId, InstanceId), BTreeMap<Round, BlockId>>,
}

impl Checker for Locks {
    fn name(&self) -> &'static str {
        "locks"
    }

    fn observe(&mut self, state: &RunState, host: HostId, seen: Seen) -> Finding {
        if let Seen::Action(Action::Storage(StorageAction::Record(Record::Vote(vote)))) = seen {
            self.signed.insert((host, vote.subject));
        }
        let Seen::Voted(vote @ &Subject { instance, round, kind, block: Some(block) }) = seen
        else {
            return Ok(());
        };
        // A host counts its own prevote even if it had no link to send it on.
        let prevoted = |round| {
            let prevote = Subject { round, kind: VoteKind::Prevote, ..*vote };
            state.could_certify(&prevote, self.signed.contains(&(host, prevote)).then_some(host))
        };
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
