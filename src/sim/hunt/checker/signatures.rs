//! No correct host lets two conflicting signatures out, however often it crashes.

use std::collections::BTreeMap;

use super::interface::{Checker, Finding, Seen, require};
use crate::chain::{InstanceId, ProposalClaim, Round, Subject};
use crate::sim::HostId;
use crate::sim::hunt::state::RunState;

#[derive(Default)]
pub struct Signatures {
    /// By the nil vote of the same step.
    votes: BTreeMap<(HostId, Subject), Subject>,
    proposals: BTreeMap<(HostId, InstanceId, Round), ProposalClaim>,
}

impl Checker for Signatures {
    fn name(&self) -> &'static str {
        "signatures"
    }

    fn observe(&mut self, _: &RunState, host: HostId, seen: Seen) -> Finding {
        match seen {
            Seen::Voted(vote) => {
                let first =
                    self.votes.entry((host, Subject { block: None, ..*vote })).or_insert(*vote);
                require(first == vote, || format!("votes {vote:?} after {first:?}"))
            }
            Seen::Proposed(claim) => {
                let first =
                    self.proposals.entry((host, claim.instance, claim.round)).or_insert(*claim);
                require(first == claim, || format!("proposes {claim:?} after {first:?}"))
            }
            _ => Ok(()),
        }
    }
}
