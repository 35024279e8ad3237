//! A signature is durable before it leaves, and a block is durable before its precommit is signed.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::interface::{Checker, Finding, Seen, require};
use crate::chain::{BlockId, Record, Round, Subject, VoteKind};
use crate::protocol::{Action, Event, StorageAction};
use crate::sim::hunt::state::RunState;
use crate::sim::{Crash, HostId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Write {
    Pause,
    Vote(Subject),
    Proposal(BlockId, Round),
    Block(BlockId),
}

#[derive(Default)]
struct Disk {
    /// Asked for and not yet acknowledged.
    records: VecDeque<Write>,
    blocks: Vec<Write>,
    durable: BTreeSet<Write>,
}

#[derive(Default)]
pub struct Durability {
    disks: BTreeMap<HostId, Disk>,
}

impl Disk {
    fn holds(&self, write: Write) -> Finding {
        require(self.durable.contains(&write), || {
            format!("relies on {write:?}, which is not durable")
        })
    }
}

impl Checker for Durability {
    fn name(&self) -> &'static str {
        "durability"
    }

    fn observe(&mut self, _: &RunState, host: HostId, seen: Seen) -> Finding {
        let disk = self.disks.entry(host).or_default();
        match seen {
            Seen::Action(Action::Storage(StorageAction::Record(Record::Proposal(proposal)))) => {
                disk.records.push_back(Write::Proposal(proposal.header.id(), proposal.round));
            }
            Seen::Action(Action::Storage(StorageAction::Record(
                Record::Vote(vote) | Record::Lock { precommit: vote, .. },
            ))) => {
                disk.records.push_back(Write::Vote(vote.subject));
                if let Subject { kind: VoteKind::Precommit, block: Some(block), .. } = vote.subject
                {
                    return disk.holds(Write::Block(block));
                }
            }
            Seen::Action(Action::Storage(StorageAction::Record(Record::Pause { .. }))) => {
                disk.records.push_back(Write::Pause)
            }
            Seen::Action(Action::Storage(StorageAction::Store { header, .. })) => {
                disk.blocks.push(Write::Block(header.id()))
            }
            Seen::Event(Event::VoteLogSynced { count }) => {
                disk.durable.extend(disk.records.drain(..*count))
            }
            Seen::Event(Event::BlockStored(block)) => disk.durable.extend([Write::Block(*block)]),
            // Even after a power cut: the last writes may have been synced with their answer still
            // on its way. If they were lost, `signatures` sees what comes of it.
            Seen::Crashed(Crash::Kill | Crash::PowerCut) => {
                disk.durable.extend(disk.records.drain(..).chain(disk.blocks.drain(..)));
            }
            Seen::Voted(vote) => return disk.holds(Write::Vote(*vote)),
            Seen::Proposed(claim) => return disk.holds(Write::Proposal(claim.block, claim.round)),
            _ => {}
        }
        Ok(())
    }
}
