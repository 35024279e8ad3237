//! The lines that a replay prints.

use std::fmt;
use std::time::Duration;

use crate::chain::Record;
use crate::protocol::{Action, Control, Message, Notice, StorageAction};
use crate::sim::HostId;

/// Where a replay writes what happens, line by line.
pub struct Trace<'a> {
    pub write: &'a mut dyn FnMut(fmt::Arguments),
    /// Whether to list every message too.
    pub messages: bool,
}

impl Trace<'_> {
    pub(super) fn note(&mut self, now: Duration, line: fmt::Arguments) {
        (self.write)(format_args!("{:10.6} {line}", now.as_secs_f64()));
    }

    pub(super) fn action(&mut self, now: Duration, host: HostId, action: &Action) {
        let line = match action {
            Action::Storage(StorageAction::Record(Record::Proposal(proposal))) => {
                format!("signs {:?}", proposal.claim())
            }
            Action::Storage(StorageAction::Record(
                Record::Vote(vote) | Record::Lock { precommit: vote, .. },
            )) => {
                format!("signs {:?}", vote.subject)
            }
            Action::Storage(StorageAction::Store { header, .. }) => {
                format!("holds {:?} at {}", header.id(), header.height)
            }
            Action::Storage(StorageAction::Commit { header, body, .. }) => {
                let batches = body.batch_ids().len();
                format!("commits {:?} at {}, with {batches} batches", header.id(), header.height)
            }
            Action::Notice(
                Notice::Stage { .. } | Notice::Proposed { .. } | Notice::Pushed { .. },
            ) => return,
            Action::Disconnect { .. } | Action::Halt(_) | Action::Stranded | Action::Notice(_) => {
                format!("{action:?}")
            }
            _ => return,
        };
        self.note(now, format_args!("host {} {line}", host.0));
    }

    pub(super) fn message(&mut self, now: Duration, from: HostId, to: HostId, message: &Message) {
        if !self.messages {
            return;
        }
        let line = match message {
            Message::Control(Control::Proposal(proposal)) => format!("{:?}", proposal.claim()),
            Message::Control(control) => format!("{control:?}"),
            Message::Chunk(chunk) => format!("chunk {} of {:?}", chunk.index, chunk.block),
            Message::Piece(piece) => format!("piece {} of {:?}", piece.index, piece.snapshot),
            Message::Forward { deadline, batch } => {
                format!("batch {} until {deadline:?}", batch.id())
            }
        };
        self.note(now, format_args!("  {} > {} {line}", from.0, to.0));
    }
}
