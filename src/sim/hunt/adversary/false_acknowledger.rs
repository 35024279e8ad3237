//! Prevotes and advertises every block on its header alone, and never sends a chunk.

use std::sync::Arc;

use super::tools::{Adversary, Tools};
use crate::chain::{Subject, VoteKind};
use crate::protocol::{Control, Message};

pub struct FalseAcknowledger;

impl Adversary for FalseAcknowledger {
    fn tamper(&mut self, tools: &mut Tools, message: Message) -> Option<Message> {
        if let Message::Control(Control::Proposal(proposal)) = &message
            && let Some(signer) = tools.state.index(tools.from, proposal.header.height)
        {
            let (instance, round, block) =
                (proposal.header.instance(), proposal.round, proposal.header.id());
            let mut votes = tools.vote(Subject {
                instance,
                round,
                kind: VoteKind::Prevote,
                block: Some(block),
            })?;
            // In the receiver's name too, so that others may think that it needs no push.
            let votes_mut = Arc::make_mut(&mut votes);
            let victim = tools.state.index(tools.to, instance.height).unwrap_or(signer);
            votes_mut.signatures.push((victim, votes_mut.signatures[0].1));
            for peer in tools.outbox.peers() {
                tools.outbox.send(peer, Control::Votes(votes.clone()).into());
                tools.outbox.send(peer, Control::Have(block).into());
            }
        }
        (!matches!(message, Message::Chunk(_))).then_some(message)
    }
}
