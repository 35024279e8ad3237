//! Hands each message and each timer to its handler.

use super::Outcome;
use crate::protocol::state::parked::Early;
use crate::protocol::state::timers::Wake;
use crate::protocol::{Control, LinkId, Message, Replica};

/// Whether only a validator has reason to send this. Budgets would not contain a stranger that did,
/// since it can come back under new names.
fn is_for_validators(message: &Message) -> bool {
    use Control::{Certificate, CheckedVotes, Demand, Invite, Proposal, Stalled, Votes};
    matches!(
        message,
        Message::Control(
            Proposal(_)
                | Votes(_)
                | CheckedVotes(_)
                | Certificate(_)
                | Stalled(_)
                | Invite { .. }
                | Demand(_)
        )
    )
}

impl Replica {
    pub(in crate::protocol) fn on_message(&mut self, link: LinkId, message: Message) {
        let now = self.now.moment;
        let Some(peer) = self.peers.get_mut(link) else { return };
        peer.heard_at = now;
        if let Message::Chunk(chunk) = &message {
            self.count_chunk(link, chunk);
        }
        self.dispatch(Early::new(link, message, now));
    }

    pub(in crate::protocol) fn dispatch(&mut self, early: Early) {
        let link = early.link;
        let Some(peer) = self.peers.get(link) else { return };
        if peer.index.is_none() && is_for_validators(&early.message) {
            return;
        }
        let outcome = match &early.message {
            Message::Chunk(chunk) => self.on_chunk(link, chunk),
            Message::Control(Control::Proposal(proposal)) => self.on_proposal(link, proposal),
            Message::Control(Control::Votes(votes)) => self.on_votes(link, votes),
            Message::Control(Control::Want { height, block, chunks }) => {
                self.on_want(link, *height, *block, *chunks)
            }
            Message::Forward { deadline, batch } => return self.on_forward(link, *deadline, batch),
            Message::Control(Control::Status(status)) => return self.on_status(link, status),
            Message::Control(Control::Echo { nonce }) => return self.on_echo(link, *nonce),
            Message::Control(Control::CheckedVotes(votes)) => {
                return self.on_checked_votes(link, votes);
            }
            Message::Control(Control::Certificate(certificate)) => {
                return self.on_certificate(link, certificate);
            }
            Message::Control(Control::Subscribe(signers)) => {
                return self.on_subscribe(link, signers);
            }
            Message::Control(Control::Stalled(stalled)) => return self.on_stalled(link, stalled),
            Message::Control(Control::Have(block)) => self.on_have(link, *block),
            Message::Control(Control::WantHeader(block)) => {
                return self.on_want_header(link, *block);
            }
            Message::Control(Control::Header(header)) => return self.on_header(header),
            Message::Control(Control::WantCommit(height)) => {
                return self.on_want_commit(link, *height);
            }
            Message::Control(Control::Commit { header, certificate }) => {
                return self.on_commit(link, header, certificate);
            }
            Message::Control(Control::Invite { height, bytes }) => {
                return self.on_invite(link, *height, *bytes);
            }
            Message::Control(Control::Demand(height)) => return self.on_demand(link, *height),
            Message::Control(Control::Operation(operation)) => {
                return self.on_operation(link, operation);
            }
        };
        if outcome == Outcome::TooEarly {
            self.park(early);
        }
    }

    pub(in crate::protocol) fn on_timeout(&mut self) {
        while let Some(wake) = self.timers.take_due(self.now.moment) {
            match wake {
                Wake::Round { instance, round, timer } => {
                    self.on_round_timer(instance, round, timer)
                }
                Wake::SilentProposer { instance, round } => {
                    self.on_silent_proposer(instance, round)
                }
                Wake::Propose => self.stirred = true,
                Wake::FlushVotes => self.flush_votes(),
                Wake::Stall => self.on_stall(),
                Wake::Repair => self.on_repair_tick(),
                Wake::Reroute => self.reroute(),
                Wake::Status => self.on_status_tick(),
            }
        }
    }

    /// Charges a peer for `cost_us` of work, and returns whether it had the budget. A message over
    /// the budget is dropped; a correct peer's is asked for again.
    pub(super) fn affords(&mut self, link: LinkId, cost_us: u64) -> bool {
        let now = self.now.moment;
        self.peers.get_mut(link).is_some_and(|peer| peer.budgets.work.admit(now, cost_us))
    }
}
