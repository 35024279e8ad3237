//! Which component handles each message from a peer.

use super::Replica;
use super::parked::Early;
use crate::protocol::budget::{Sender, cost};
use crate::protocol::outbox::Outcome;
use crate::protocol::state_sync::SnapshotMessage;
use crate::protocol::time::millis;
use crate::protocol::{Control, LinkId, Message};

/// Whether only a validator has reason to send this. Budgets would not contain a guest that did,
/// since it can come back under new names.
fn is_for_validators(message: &Message) -> bool {
    use Control::{Certificate, CheckedVotes, Complaint, Demand, Invite, Proposal, Stalled, Votes};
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
                | Complaint(_)
        )
    )
}

impl Replica {
    pub(super) fn on_received(&mut self, link: LinkId, message: Message) {
        if self.cx.peers.get(link).is_none() {
            return;
        }
        self.cx.peers.on_message(link, self.cx.now());
        if let Message::Chunk(chunk) = &message {
            self.disseminator.count_chunk(&self.cx, link, chunk, &mut self.out);
        }
        self.offer(Early::new(link, message, self.cx.now()));
    }

    /// Offers each parked message again, and drops those that have waited too long. A proposal within
    /// the horizon waits until its height is decided: without it, this node would blame the proposer.
    pub(super) fn retry_parked(&mut self) {
        let tree_timer = millis(self.cx.params().consensus.tree_timer_ms);
        let lifetime = tree_timer.max(4 * self.cx.chain.delivery_timeout());
        for early in self.parked.take_all() {
            let awaited = matches!(&early.message, Message::Control(Control::Proposal(it))
                if it.header.height <= self.cx.chain.horizon());
            if awaited || self.cx.now() - early.since < lifetime {
                self.offer(early);
            }
        }
    }

    /// Handles a message, or parks it if it has come too early. Only validators have reason to be early.
    fn offer(&mut self, early: Early) {
        let validator = self.cx.peers.index(early.link).is_some();
        if !validator && is_for_validators(&early.message) {
            return;
        }
        if self.on_message(early.link, &early.message) == Outcome::TooEarly && validator {
            self.parked.push(early);
        }
        self.drain();
    }

    fn on_message(&mut self, link: LinkId, message: &Message) -> Outcome {
        let Self { cx, out, votes, disseminator, server, transactions, .. } = self;
        let Some(budget) = self.work_budgets.get_mut(link) else { return Outcome::Done };
        let from = Sender::new(link, budget, cx.now());
        let from = &mut if cx.peers.index(link).is_some() {
            from
        } else {
            from.guest(&mut self.guests_budget)
        };
        let control = match message {
            Message::Chunk(chunk) => return disseminator.on_chunk(cx, votes, link, chunk, out),
            Message::Forward { deadline, batch } => {
                transactions.on_forward(cx, link, *deadline, batch, out);
                return Outcome::Done;
            }
            Message::Piece(_) => return Outcome::Done,
            Message::Control(control) => control,
        };
        match control {
            Control::Proposal(it) => return cx.blocks.on_proposal(&cx.chain, from, it, out),
            Control::Header(header) => cx.blocks.on_header(&cx.chain, header, out),
            Control::Have(block) => return disseminator.on_have(cx, link, *block, out),

            Control::Votes(it) => return votes.on_votes(cx, &self.vote_router, link, it, out),
            Control::Stalled(stalled) => {
                votes.on_stalled(cx, from, stalled, out);
                disseminator.on_stalled(cx, link, stalled, out);
            }
            Control::CheckedVotes(it) => votes.on_checked_votes(&cx.chain, from, it, out),
            Control::Certificate(it) => votes.on_certificate(&cx.chain, from, it, out),
            Control::Subscribe(signers) => self.vote_router.on_subscribe(from, signers),

            Control::Want { height, block, chunks } => {
                return server.on_want(cx, link, *height, *block, *chunks, out);
            }
            Control::WantHeader(block) => server.on_want_header(cx, from, *block, out),
            Control::WantCommit(height) => server.on_want_commit(cx, link, *height, out),
            Control::Commit { header, certificate } => {
                self.sync.on_commit(cx, from, header, certificate, out)
            }

            Control::Snapshots(_) if !from.affords(cost::LOOKUP) => {}
            Control::Snapshots(SnapshotMessage::WantOffers) => {
                self.snapshots.on_want_offers(cx, link, out)
            }
            Control::Snapshots(SnapshotMessage::Offer(offer)) => {
                self.snapshots.on_offer(cx, from, offer, out);
                self.stranding.on_offer(cx, from, offer, out);
            }
            Control::Snapshots(SnapshotMessage::Want(part)) => {
                self.pieces.on_want(&self.snapshots, link, *part);
                self.pieces.serve(cx, transactions.has_backlog(cx), out);
            }
            Control::Snapshots(SnapshotMessage::Anchor(_)) => {}

            Control::Invite { height, bytes } => {
                transactions.on_invite(cx, link, *height, *bytes, out)
            }
            Control::Demand(height) => transactions.on_demand(cx, link, *height, out),
            Control::Operation(operation) => self.operations.on_operation(cx, from, operation, out),

            Control::Status(status) => {
                if from.affords(cost::LOOKUP) {
                    self.sync.on_status(cx, link, status, out);
                    cx.peers.on_status(&cx.chain, link, status, out);
                }
            }
            Control::Echo { .. } if *control == Control::GREETING => cx.peers.on_greeting(link),
            Control::Queueing(queueing) => cx.peers.on_queueing(link, *queueing),
            Control::Complaint(it) => return self.complaints.on_complaint(cx, from, it, out),
            Control::Divergence(told) => self.divergence.on_report(cx, link, told, out),
            Control::Echo { nonce } => cx.peers.on_echo(link, *nonce, cx.chain.now()),
        }
        Outcome::Done
    }
}
