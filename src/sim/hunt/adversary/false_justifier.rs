//! When the next round is its own, proposes this round's block again with prevotes that it has made
//! up, before the round has ended. Where another faulty host has split the network, it takes the
//! block that has no body.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::tools::{Adversary, Tools};
use crate::chain::{Certificate, InstanceId, Proposal, Round, Signature, Subject, VoteKind};
use crate::protocol::{Control, Message};

#[derive(Default)]
pub struct FalseJustifier {
    /// The last round that it has answered in each instance.
    answered: BTreeMap<InstanceId, Round>,
}

impl FalseJustifier {
    fn answer(&mut self, tools: &mut Tools, seen: &Proposal) {
        let (header, params) = (&seen.header, &tools.state.genesis.params.consensus);
        let (instance, plan) = (header.instance(), tools.state.plan(header.height));
        let next = plan.proposer(Some(header.author), header.height, Round::FIRST);
        if seen.justification.is_some()
            || next != tools.state.index(tools.from, header.height)
            || self.answered.get(&instance).is_some_and(|round| *round >= seen.round)
        {
            return;
        }
        self.answered.insert(instance, seen.round);
        let block = Some(header.id());
        let prevotes = Certificate {
            subject: Subject { instance, round: seen.round, kind: VoteKind::Prevote, block },
            signers: plan.validators().iter().map(|(index, _)| index).collect(),
            signature: Signature(std::array::from_fn(|_| tools.rng.u8(..))),
        };
        let proposal = tools.sign(Arc::clone(header), seen.round.next(), Some(Arc::new(prevotes)));
        // After the tree timer, and before the propose timer.
        let delay_ms = params.tree_timer_ms + tools.rng.u32(..params.delta_ms);
        for peer in tools.outbox.peers() {
            let message = Control::Proposal(Arc::clone(&proposal)).into();
            tools.outbox.send_after(Duration::from_millis(delay_ms.into()), peer, message);
        }
    }
}

impl Adversary for FalseJustifier {
    fn tamper(&mut self, tools: &mut Tools, message: Message) -> Option<Message> {
        if let Some(bodiless) = tools.coalition.splits.values().next_back().cloned() {
            self.answer(tools, &bodiless);
        }
        if let Message::Control(Control::Proposal(proposal)) = &message {
            self.answer(tools, proposal);
        }
        Some(message)
    }
}
