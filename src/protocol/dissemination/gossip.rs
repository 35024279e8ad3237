//! The second stage. When the tree timer fires, a block is pushed to the mesh peers that have not
//! acknowledged it, and advertised (IHAVE) to the other neighbours. With `fast_repair` it is only
//! advertised.

use super::Disseminator;
use super::transfer::{Phase, Transfer};
use crate::chain::{BlockId, InstanceId, Round};
use crate::protocol::blocks::Block;
use crate::protocol::context::Context;
use crate::protocol::outbox::{Outbox, Outcome, Wake};
use crate::protocol::votes::VoteKeeper;
use crate::protocol::{Control, LinkId, Notice, Stalled};

/// A peer that repairs its trees knows what is on its way, and a push would only add to its queue.
fn is_pushed(cx: &Context, transfer: &Transfer) -> bool {
    !cx.params().broadcast.fast_repair || transfer.trees.is_empty()
}

/// A mesh peer acknowledges a block by sending its own vote for it. A nil prevote does not count,
/// and neither does a vote that a third node passed on, which may be forged.
pub(super) fn push_and_advertise(
    cx: &Context,
    votes: &VoteKeeper,
    block: &Block,
    transfer: &mut Transfer,
    out: &mut Outbox,
) {
    transfer.phase = Phase::Gossiped;
    let Some((_, proposer)) = block.proposal() else { return };
    let (header, voters) = (block.header(), votes.voters_for(block.header()));
    let (mesh, pushes) = (cx.mesh_links(header.height), is_pushed(cx, transfer));
    let (mut pushed, mut advertised) = (Vec::new(), Vec::new());
    for (link, peer) in cx.peers.iter() {
        let (known, lacking) = if mesh.contains(&link) {
            (&voters.first_hand, if pushes { &mut pushed } else { &mut advertised })
        } else {
            (&voters.all, &mut advertised)
        };
        if cx.keeps_up(link)
            && !transfer.holders.contains(&link)
            && peer.committed() < header.height
            && peer.index().is_some_and(|index| index != proposer && !known.contains(index))
        {
            lacking.push(link);
        }
    }
    out.notice(Notice::Pushed { height: header.height, peers: pushed.len() });
    out.send_to_all(advertised, &Control::Have(block.id()));
    for link in pushed {
        transfer.recipient(link).wanted = header.all_chunks();
    }
}

impl Disseminator {
    /// The block may have committed here already, and others still need it.
    pub fn on_tree_timer(
        &mut self,
        cx: &Context,
        votes: &VoteKeeper,
        instance: InstanceId,
        round: Round,
        out: &mut Outbox,
    ) {
        self.tree_phase_ended = self.tree_phase_ended.max(Some((instance, round)));
        let proposed = cx.blocks.proposal(instance, round).map(|proposal| proposal.header.id());
        if let Some(id) = cx.blocks.decided(instance.height).map(Block::id).or(proposed)
            && let Some(transfer) = self.transfers.get_mut(&id)
            && transfer.phase == Phase::Tree
        {
            transfer.phase = Phase::Gossip;
            self.spread(cx, votes, id, out);
        }
    }

    /// A peer that lacked the header has dropped the IHAVE for it, so that is repeated.
    pub fn on_stalled(&self, cx: &Context, link: LinkId, stalled: &Stalled, out: &mut Outbox) {
        if let Some(proposal) = cx.blocks.proposal(stalled.instance, stalled.round)
            && let id = proposal.header.id()
            && !stalled.has_proposal
            && self.transfers.get(&id).is_some_and(|it| it.phase == Phase::Gossiped)
        {
            out.send(link, Control::Have(id));
        }
    }

    pub fn on_have(
        &mut self,
        cx: &Context,
        link: LinkId,
        id: BlockId,
        out: &mut Outbox,
    ) -> Outcome {
        let Some(transfer) = self.transfers.get_mut(&id) else { return Outcome::TooEarly };
        if transfer.holders.contains(&link) {
            return Outcome::Done;
        }
        let first = !std::mem::replace(&mut transfer.advertised, true);
        let decided = cx.blocks.get(&id).is_some_and(|block| block.commit().is_some());
        if first && transfer.holders.is_empty() && is_pushed(cx, transfer) && !decided {
            // Mesh peers push at about this time, so give their chunks a chance to start.
            for stripe in &mut transfer.stripes {
                stripe.deadline = stripe.deadline.max(cx.now() + cx.chain.delivery_timeout());
            }
        }
        transfer.holders.push(link);
        out.timers.arm(Wake::Repair, cx.now());
        Outcome::Done
    }
}
