//! No correct host halts, stops signing, or accuses or bans another correct one.

use std::collections::BTreeMap;

use super::interface::{Checker, Finding, Seen, require};
use crate::chain::NodeId;
use crate::protocol::{Action, Event, LinkId, Notice};
use crate::sim::HostId;
use crate::sim::hunt::state::RunState;

#[derive(Default)]
pub struct Blame {
    peers: BTreeMap<LinkId, NodeId>,
}

impl Checker for Blame {
    fn name(&self) -> &'static str {
        "blame"
    }

    fn observe(&mut self, state: &RunState, _: HostId, seen: Seen) -> Finding {
        if let Seen::Event(Event::LinkUp { link, peer }) = seen {
            self.peers.insert(*link, *peer);
        }
        if let Seen::OversizedFrame { sender, bytes } = seen {
            return require(!state.correct[sender.0], || {
                format!("bans host {}, which is correct, for a frame of {bytes} bytes", sender.0)
            });
        }
        let Seen::Action(action) = seen else { return Ok(()) };
        let unjust = match action {
            Action::Disconnect { link, offence } => {
                offence.earns_back_off() && state.is_correct(&self.peers[link])
            }
            Action::Notice(Notice::Equivocation { offender, .. }) => state.is_correct(offender),
            Action::Notice(Notice::KeyInUseElsewhere { .. } | Notice::SigningPaused { .. })
            | Action::Halt(_) => true,
            _ => false,
        };
        require(!unjust, || format!("has no cause for {action:?}"))
    }
}
