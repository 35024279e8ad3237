//! Proposes a block without a body to some peers and its real block to the rest, and then falls
//! silent at that height, so that neither side has a quorum. It tells the other faulty hosts.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::tools::{Adversary, Tools};
use crate::chain::{InstanceId, Round};
use crate::protocol::{Control, Message};
use crate::sim::HostId;

#[derive(Default)]
pub struct Splitter {
    told: BTreeSet<(InstanceId, HostId)>,
}

impl Adversary for Splitter {
    fn tamper(&mut self, tools: &mut Tools, message: Message) -> Option<Message> {
        let own = tools.own_proposal(&message).filter(|proposal| proposal.round == Round::FIRST);
        let Some(real) = own.filter(|it| self.told.insert((it.header.instance(), tools.to))) else {
            return (!tools.coalition.would_mend_a_split(&message)).then_some(message);
        };
        let bodiless = tools.propose_without_body(&real);
        tools.coalition.splits.insert(real.header.instance(), Arc::clone(&bodiless));
        let proposal = if tools.is_singled_out(real.header.id()) { bodiless } else { real };
        Some(Control::Proposal(proposal).into())
    }
}
