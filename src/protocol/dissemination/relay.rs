//! The first stage: gossiping a proposal, and streaming its block down the proposer's trees.
//!
//! A header is small, so proposals are gossiped in every profile. A node that its tree has missed
//! thus knows what it lacks.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::transfer::{Phase, Stripe, extend_deadline, stripe_chunks};
use super::{Disseminator, assemble};
use crate::chain::{BlockId, ChunkSet, FIRST_RULES, Header, Round, ValidatorIndex, chunk_range};
use crate::protocol::context::Context;
use crate::protocol::outbox::{Outbox, Outcome, Signal, Wake};

use crate::protocol::votes::VoteKeeper;
use crate::protocol::{Chunk, Control, LinkId, Offence};
use crate::topology::{RelayLists, Tree};

/// A proposer tells all its neighbours. A relay tells its mesh peers, its children, who need the
/// header before the chunks, and the next proposer, who is waiting for it.
fn audience(
    cx: &Context,
    header: &Header,
    proposer: ValidatorIndex,
    trees: &[Tree],
) -> BTreeSet<LinkId> {
    let epoch = cx.chain.epoch_at(header.height);
    let (plan, Some(me)) = (&epoch.plan, epoch.me) else { return BTreeSet::new() };
    if me == proposer {
        return cx.peers.validators().into_iter().collect();
    }
    let children = trees.iter().flat_map(|tree| tree.children(me));
    let next = plan.proposer(Some(header.author), header.height.next(), Round::FIRST);
    let audience =
        children.chain(plan.mesh(me).iter().copied()).chain(next).filter(|it| *it != proposer);
    audience.filter_map(|index| cx.peers.link_to(plan, index)).collect()
}

impl Disseminator {
    /// Passes on a block's latest proposal, and sets the block on that proposer's trees.
    pub fn on_block_proposed(
        &mut self,
        cx: &Context,
        votes: &VoteKeeper,
        from: Option<LinkId>,
        id: BlockId,
        out: &mut Outbox,
    ) {
        let (now, wait, ended) = (cx.now(), self.wait_for_parent(cx), self.tree_phase_ended);
        let Some((block, transfer)) = self.transfer_mut(cx, id) else { return };
        let Some((proposal, proposer)) = block.proposal() else { return };
        let (header, epoch) = (block.header(), cx.chain.epoch_at(block.height()));
        let (absent, exceptions) = if cx.chain.params_at(header.height).broadcast.avoid_absent {
            (header.absent.clone(), header.relay_exceptions(epoch.plan.validators().slot_count()))
        } else {
            Default::default()
        };
        let later_rules = header.version.max(cx.chain.genesis_rules()) > FIRST_RULES;
        let lists = RelayLists { absent, exceptions, even: later_rules };
        let trees = if later_rules {
            epoch.plan.trees_by_size(proposer, &lists, header.body_bytes)
        } else {
            epoch.plan.trees_around(proposer, &lists)
        };

        let mut links = audience(cx, header, proposer, &trees);
        links.retain(|link| Some(*link) != from);
        out.send_to_all(links, &Control::Proposal(Arc::clone(proposal)));

        let late = ended.is_some_and(|(instance, round)| {
            instance == header.instance() && round >= proposal.round
        });
        transfer.phase = if late || trees.is_empty() { Phase::Gossip } else { Phase::Tree };
        if !trees.is_empty() && transfer.lacks_chunks(block) {
            let sent_at = cx.sent_at(proposer, header.height, now);
            let stripe = |(stripe, tree): (usize, &Tree)| {
                let parent =
                    epoch.me.and_then(|me| cx.peers.link_to(&epoch.plan, tree.parent(me)?));
                let parent_id = parent.and_then(|link| cx.peers.get(link)).map(|peer| peer.id());
                Stripe {
                    chunks: stripe_chunks(header, stripe, trees.len()),
                    parent,
                    rank: epoch.me.map_or(0, |me| tree.rank(me)),
                    source: parent,
                    tries: parent_id.map(|id| (id, 1)).into_iter().collect(),
                    since: now,
                    pulled_at: None,
                    deadline: now + wait,
                    due_at: sent_at
                        + epoch.me.map_or(Duration::ZERO, |me| epoch.plan.delay_in(tree, me)),
                    done_at: None,
                }
            };
            transfer.stripes = trees.iter().enumerate().map(stripe).collect();
            // When a block is proposed again, a parent rightly leaves out a child that may hold it.
            transfer.debts.clear();
            for at in (0..trees.len()).filter(|_| block.is_fresh()) {
                if let Stripe { parent: Some(parent), chunks, .. } = transfer.stripes[at] {
                    transfer.expect(parent, chunks);
                }
            }
            out.timers.arm(Wake::Repair, now);
        }
        transfer.trees = trees;
        self.feed_children(cx, votes, id, out);
    }

    /// Gives a new link the proposals that are under way, and the chunks that the trees owe it.
    pub fn on_validator_linked(
        &mut self,
        cx: &Context,
        votes: &VoteKeeper,
        link: LinkId,
        out: &mut Outbox,
    ) {
        for (proposal, _) in cx.blocks.from(cx.chain.head().height).filter_map(|it| it.proposal()) {
            out.send(link, Control::Proposal(Arc::clone(proposal)));
            self.feed_children(cx, votes, proposal.header.id(), out);
        }
    }

    /// Makes this node's children recipients, except those known to hold the block already.
    fn feed_children(&mut self, cx: &Context, votes: &VoteKeeper, id: BlockId, out: &mut Outbox) {
        let Some((block, transfer)) = self.transfer_mut(cx, id) else { return };
        let epoch = cx.chain.epoch_at(block.height());
        let (Some((proposal, _)), Some(me)) = (block.proposal(), epoch.me) else { return };
        let mut holders = votes.voters_for(block.header()).first_hand;
        let justification = proposal.justification.as_ref();
        if let Some(prevotes) = justification.and_then(|claim| votes.certified(&claim.subject)) {
            holders.merge(&prevotes.signers);
        }
        let trees = Arc::clone(&transfer.trees);
        for (stripe, tree) in trees.iter().enumerate() {
            let chunks = stripe_chunks(block.header(), stripe, trees.len());
            for child in tree.children(me).filter(|child| !holders.contains(*child)) {
                if let Some(link) = cx
                    .peers
                    .link_to(&epoch.plan, child)
                    .filter(|link| cx.peers.get(*link).is_some_and(|it| !it.lags()))
                {
                    transfer.recipient(link).wanted |= chunks;
                }
            }
        }
        self.spread(cx, votes, id, out);
    }

    /// Sends whatever of the block is here and is owed to someone.
    pub(super) fn spread(
        &mut self,
        cx: &Context,
        votes: &VoteKeeper,
        id: BlockId,
        out: &mut Outbox,
    ) {
        let Some((block, transfer)) = self.transfer_mut(cx, id) else { return };
        let whole = transfer.is_whole(block);
        if whole && transfer.phase == Phase::Gossip {
            super::gossip::push_and_advertise(cx, votes, block, transfer, out);
        }
        if whole || cx.params().broadcast.stream_chunks {
            transfer.send_owed(block, out);
        }
    }

    /// Called once for each chunk that arrives, whether or not it is of any use.
    pub fn count_chunk(&mut self, cx: &Context, link: LinkId, chunk: &Chunk, out: &mut Outbox) {
        out.counters.chunk_bytes += chunk.data.len() as u64;
        out.signal(Signal::ChunkBytes { received: chunk.data.len(), sent: 0 });
        let until = self.sending_until.entry(link).or_default();
        extend_deadline(cx, until, chunk.data.len());
    }

    pub fn on_chunk(
        &mut self,
        cx: &Context,
        votes: &VoteKeeper,
        link: LinkId,
        chunk: &Chunk,
        out: &mut Outbox,
    ) -> Outcome {
        let Some(block) = cx.blocks.get(&chunk.block) else { return Outcome::TooEarly };
        if block.header().chunk_hashes.get(usize::from(chunk.index)) != Some(&chunk.hash) {
            out.disconnect(link, Offence::BadChunk);
        } else if self.keep_chunk(cx, link, chunk, out) {
            self.spread(cx, votes, chunk.block, out);
            if let Some(transfer) = self.transfers.get(&chunk.block).filter(|it| it.is_whole(block))
            {
                assemble(block, transfer, out);
            }
        }
        Outcome::Done
    }

    /// Returns whether the chunk, whose digest is right, is new.
    fn keep_chunk(&mut self, cx: &Context, link: LinkId, chunk: &Chunk, out: &mut Outbox) -> bool {
        let (now, timeout, index, bytes) =
            (cx.now(), cx.chain.delivery_timeout(), chunk.index, chunk.data.len());
        let (Some(block), Some(transfer)) =
            (cx.blocks.get(&chunk.block), self.transfers.get_mut(&chunk.block))
        else {
            return false;
        };
        if !cx.params().broadcast.stream_chunks
            && !transfer.holders.contains(&link)
            && transfer.phase != Phase::Tree
        {
            // Where blocks are forwarded whole, whoever sends a part holds all.
            transfer.holders.push(link);
        }
        if let Some(debt) = transfer.debts.iter_mut().find(|debt| debt.link == link) {
            let stripe = transfer.stripes.iter().find(|stripe| stripe.chunks.contains(index));
            debt.overtaken |= stripe.and_then(|it| it.done_at).is_some_and(|at| now - at > timeout);
            debt.chunks = debt.chunks - ChunkSet::single(index);
        }
        if let Some(relay) = cx.peers.index(link).filter(|it| *it != block.header().author) {
            self.relays.record_promptness(cx, relay, now - block.seen_at());
        }
        let stripes = transfer.stripes.len();
        let Some(stripe) = transfer.stripes.iter_mut().find(|it| it.chunks.contains(index)) else {
            return false;
        };
        let by_tree = stripe.parent == Some(link);
        if by_tree
            && block.is_fresh()
            && let Some(parent) = cx.peers.index(link)
        {
            self.relays.record_delay(
                cx,
                parent,
                now - block.seen_at(),
                !transfer.have.contains(index),
            );
        }
        // An author can sign the digest of a chunk of any length, which would take unbounded memory.
        let right_length = bytes == chunk_range(block.header().body_bytes as usize, index).len();
        if !block.awaits_body() || transfer.have.contains(index) || !right_length {
            return false;
        }
        transfer.chunks[usize::from(index)] = chunk.data.clone();
        transfer.have |= ChunkSet::single(index);
        self.pull_pace.on_new_chunk(bytes);

        extend_deadline(cx, &mut stripe.deadline, bytes * stripes);
        let counters = &mut out.counters;
        *(if by_tree { &mut counters.tree_bytes } else { &mut counters.repair_bytes }) +=
            bytes as u64;
        if (stripe.chunks - transfer.have).is_empty() {
            stripe.done_at = Some(now);
            if let Some(at) = stripe.pulled_at {
                self.pull_pace.on_answered(now - at);
            }
            transfer.hurry_unstarted_stripes(now, timeout.max(now - block.seen_at()));
        }

        true
    }
}
