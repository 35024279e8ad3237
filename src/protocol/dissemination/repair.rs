//! Pulling the chunks that do not come by themselves.
//!
//! Each stripe has one source at a time, so a pull rarely brings a second copy. With `fast_repair`,
//! a source is replaced at once if its link is down, and after a few round trips if it stalls while
//! a neighbour has the block. Without, pulls wait for an IHAVE or the tree timer.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Disseminator;

use super::transfer::{Stripe, Transfer};
use crate::chain::{Bitmap, BlockId, ChunkSet, chunk_bytes};
use crate::protocol::blocks::Block;
use crate::protocol::context::Context;
use crate::protocol::outbox::{Outbox, Wake};
use crate::protocol::peers::PeerState;
use crate::protocol::votes::VoteKeeper;
use crate::protocol::{Control, LinkId};
use crate::topology::{Plan, scramble};

/// How many blocks' worth may be pulled from one peer at a time. Its queue holds twice that.
const PULLED_BLOCKS: usize = 2;

/// How many decided blocks may be pulled at a time, however slowly they come.
const LEAST_PULLED_BLOCKS: usize = 2;

/// Behind a full downlink, a source gets this many times a block's time on its trees. A second copy
/// would only join the same queue.
const FULL_DOWNLINK_TREE_TIMES: u32 = 3;

/// Up to this much is added at random to each candidate's cost, so that a dead parent's children
/// do not all turn to the same peer.
const JITTER_US: u64 = 20_000;

/// The bytes being pulled from each peer.
type Pulls = BTreeMap<LinkId, usize>;

/// Why a stripe needs another source.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Failure {
    /// Its source is down or far behind, or is a tree parent that is known to relay late.
    Orphaned,
    Late,
}

/// One stripe of one block.
#[derive(Clone, Copy)]
struct Gap<'a> {
    block: &'a Block,
    transfer: &'a Transfer,
    at: usize,
}

impl Gap<'_> {
    fn stripe(&self) -> &Stripe {
        &self.transfer.stripes[self.at]
    }

    fn missing(&self) -> ChunkSet {
        self.stripe().chunks - self.transfer.have
    }

    fn missing_bytes(&self) -> usize {
        let body_bytes = self.block.header().body_bytes as usize;
        (self.missing().len() * chunk_bytes(body_bytes)).min(body_bytes)
    }

    /// Whether the trees have had their time, or the block has none.
    fn is_overdue(&self, cx: &Context) -> bool {
        let prompt = cx.params().broadcast.fast_repair || self.block.commit().is_some();
        let allowed = if prompt { cx.pace.tree_time(&cx.chain) } else { wait_for_push(cx) };
        self.block.proposal().is_none()
            || !self.transfer.holders.is_empty()
            || cx.now() - self.block.seen_at() > allowed
    }
}

/// Without `fast_repair`, the holders get their tree timer, and as long again for their push.
fn wait_for_push(cx: &Context) -> Duration {
    2 * cx.pace.tree_time(&cx.chain)
}

impl Disseminator {
    /// How long after a header a node may have to wait before it pulls what the trees have not brought.
    pub fn repair_delay(&self, cx: &Context) -> Duration {
        if cx.params().broadcast.fast_repair { self.wait_for_parent(cx) } else { wait_for_push(cx) }
    }

    /// Finds a new source for every stripe whose own has failed.
    pub fn repair(&mut self, cx: &Context, votes: &VoteKeeper, out: &mut Outbox) {
        let mut incomplete = Vec::new();
        let (mut pulls, mut awaited_bytes, mut decided) = (Pulls::new(), 0, 0);
        for block in cx.blocks.from(cx.chain.head().height) {
            let Some(transfer) =
                self.transfers.get(&block.id()).filter(|it| it.lacks_chunks(block))
            else {
                continue;
            };
            decided += usize::from(block.commit().is_some());
            if decided > LEAST_PULLED_BLOCKS && awaited_bytes > self.pull_pace.window_bytes() {
                break;
            }
            for (at, stripe) in transfer.stripes.iter().enumerate() {
                let missing_bytes = Gap { block, transfer, at }.missing_bytes();
                incomplete.push((block, at));
                awaited_bytes += missing_bytes;
                if let Some(link) = stripe.source.filter(|_| stripe.source != stripe.parent) {
                    *pulls.entry(link).or_default() += missing_bytes;
                }
            }
        }
        if !incomplete.is_empty() {
            out.wake_after(Wake::Repair, cx.now(), Wake::REPAIR_PERIOD);
        }
        for (block, at) in incomplete {
            let (gap, seed) =
                (Gap { block, transfer: &self.transfers[&block.id()], at }, out.rng.u64(..));
            if let Some(failure) = self.failure(cx, gap)
                && let Some(link) = substitute(cx, votes, self, gap, failure, &pulls, seed)
            {
                *pulls.entry(link).or_default() += gap.missing_bytes();
                self.pull(cx, block.id(), at, link, out);
            }
        }
    }

    fn pull(&mut self, cx: &Context, id: BlockId, at: usize, link: LinkId, out: &mut Outbox) {
        let mut wait =
            cx.chain.delivery_timeout().max(self.relays.usual_delay().min(self.patience(cx)));
        if cx.blocks.get(&id).is_some_and(|block| block.commit().is_some()) {
            wait = wait.max(cx.pace.tree_time(&cx.chain).min(2 * self.pull_pace.usual_time()));
        }
        let (Some(peer), Some((block, transfer))) = (cx.peers.get(link), self.transfer_mut(cx, id))
        else {
            return;
        };
        let stripe = &mut transfer.stripes[at];
        *stripe.tries.entry(peer.id()).or_default() += 1;
        (stripe.source, stripe.since) = (Some(link), cx.now());
        stripe.pulled_at.get_or_insert(cx.now());
        stripe.deadline = cx.now() + wait + peer.round_trip();
        let chunks = stripe.chunks - transfer.have;
        transfer.expect(link, chunks);
        out.send(link, Control::Want { height: block.height(), block: id, chunks });
    }

    fn failure(&self, cx: &Context, gap: Gap) -> Option<Failure> {
        let (now, stripe, fast) = (cx.now(), gap.stripe(), cx.params().broadcast.fast_repair);
        if gap.missing().is_empty() || !(fast || gap.is_overdue(cx)) {
            return None;
        }
        let source = stripe.source.filter(|link| {
            cx.keeps_up(*link)
                || cx.peers.get(*link).is_some_and(|it| it.offers(gap.block.height()))
        });
        let shunned = source == stripe.parent
            && stripe.tries.len() <= 1
            && source
                .and_then(|link| cx.peers.get(link))
                .is_some_and(|it| self.is_shunned(cx, gap.block, it));
        if fast && (source.is_none() || shunned) && gap.at < gap.transfer.trees.len() {
            return Some(Failure::Orphaned);
        }
        if fast
            && self.congestion.own_downlink
            && source.is_some()
            && now - stripe.since < FULL_DOWNLINK_TREE_TIMES * cx.pace.tree_time(&cx.chain)
        {
            return None;
        }
        // A link that is busy with other chunks may have these queued, so it gets longer. A node that
        // catches up fills its links with its own pulls, but a tree parent may have dropped the chunks.
        let decided = gap.block.commit().is_some();
        let busy = |link: LinkId| {
            self.sending_until.get(&link).is_some_and(|until| now < *until)
                && now - stripe.since
                    < if decided && stripe.pulled_at.is_some() {
                        cx.pace.tree_time(&cx.chain)
                    } else {
                        self.patience(cx)
                    }
        };
        // While no chunk of any block is coming in, there is no queue here that a second copy could lengthen.
        let idle = fast
            && (stripe.pulled_at.is_none() || self.uplinks_have_room(cx))
            && gap.missing() == stripe.chunks
            && now > self.receiving_until()
            && (decided || now - stripe.since > self.relays.usual_delay())
            && now - stripe.since
                > cx.chain.delivery_timeout()
                    + self.congestion.outbound
                    + source
                        .and_then(|it| cx.peers.get(it))
                        .map_or(Duration::ZERO, PeerState::round_trip);
        (idle || (now >= stripe.deadline && !source.is_some_and(busy))).then_some(Failure::Late)
    }

    /// Sends a peer the chunks that it asked for, now or as they arrive.
    pub fn on_chunks_granted(
        &mut self,
        cx: &Context,
        votes: &VoteKeeper,
        link: LinkId,
        id: BlockId,
        chunks: ChunkSet,
        out: &mut Outbox,
    ) {
        let Some((block, transfer)) = self.transfer_mut(cx, id) else { return };
        let recipient = transfer.recipient(link);
        // The peer asks because they did not arrive, whatever was sent.
        (recipient.wanted, recipient.sent) = (recipient.wanted | chunks, recipient.sent - chunks);
        if transfer.lacks_chunks(block) && cx.params().broadcast.fast_repair {
            look_upstream_of(
                cx,
                &cx.chain.epoch_at(block.height()).plan,
                transfer,
                link,
                chunks,
                out,
            );
        }
        self.spread(cx, votes, id, out);
    }
}

/// If the asker joined a stripe's tree before this node, this node's own source may be waiting for
/// that very peer. The stripe then needs a source that joined before the asker.
fn look_upstream_of(
    cx: &Context,
    plan: &Plan,
    transfer: &mut Transfer,
    asker: LinkId,
    chunks: ChunkSet,
    out: &mut Outbox,
) {
    let Some(asker) = cx.peers.index(asker) else { return };
    for (stripe, tree) in transfer.stripes.iter_mut().zip(transfer.trees.iter()) {
        let begun = !(stripe.chunks & transfer.have).is_empty();
        if !begun && !(stripe.chunks & chunks).is_empty() && tree.rank(asker) < stripe.rank {
            stripe.rank = tree.rank(asker);
            let upstream = |link: &LinkId| {
                cx.peers.index(*link).is_some_and(|source| tree.rank(source) < tree.rank(asker))
            };
            // The asker's parent has failed it, and would fail this node too.
            let failed = tree
                .parent(asker)
                .and_then(|it| cx.peers.link_to(plan, it))
                .filter(|_| tree.rank(asker) > 1);
            if let Some(peer) = failed.and_then(|link| cx.peers.get(link)) {
                *stripe.tries.entry(peer.id()).or_default() += 1;
            }
            stripe.source = stripe.source.filter(|link| upstream(link) && Some(*link) != failed);
        }
    }
    out.timers.arm(Wake::Repair, cx.now());
}

/// The best peer to pull a stripe from, if any is fit.
fn substitute(
    cx: &Context,
    votes: &VoteKeeper,
    disseminator: &Disseminator,
    gap: Gap,
    failure: Failure,
    pulls: &Pulls,
    seed: u64,
) -> Option<LinkId> {
    let Gap { block, transfer, at } = gap;
    let (stripe, tree) = (gap.stripe(), transfer.trees.get(at));
    // Where uplinks have long queues, a source that has not started is only waiting in them.
    let has_room = disseminator.uplinks_have_room(cx);
    let unstarted = has_room && cx.params().broadcast.fast_repair && gap.missing() == stripe.chunks;
    let (orphaned, overdue) = (failure == Failure::Orphaned || unstarted, gap.is_overdue(cx));
    let acknowledged = votes.voters_for(block.header()).first_hand;
    let holds = |link: LinkId, peer: &PeerState| {
        transfer.holders.contains(&link)
            || peer.index().is_some_and(|index| acknowledged.contains(index))
            || (block.commit().is_some() && peer.offers(block.height()))
    };
    let upstream = |peer: &PeerState| {
        orphaned && tree.zip(peer.index()).is_some_and(|(tree, it)| tree.rank(it) < stripe.rank)
    };
    // Near the root there may be nobody upstream. Then ask a neighbour of the proposer, which can
    // pull from it directly.
    let plan = &cx.chain.epoch_at(block.height()).plan;
    let proposer = block.proposal().map(|(_, proposer)| proposer).filter(|_| orphaned);
    let beside_proposer: Bitmap =
        proposer.into_iter().flat_map(|it| plan.neighbours(it)).map(|(index, _)| index).collect();
    let room = PULLED_BLOCKS * cx.params().consensus.max_block_bytes as usize;
    let candidates = cx.peers.iter().filter_map(|(link, peer)| {
        let retry = stripe.source == Some(link);
        let pulled = pulls.get(&link).copied().unwrap_or(0);
        let likely = holds(link, peer) || (upstream(peer) && cx.keeps_up(link));
        let near = peer.index().is_some_and(|index| beside_proposer.contains(index));
        let possible = (near || (overdue && block.commit().is_none())) && cx.keeps_up(link);
        let late = disseminator.is_shunned(cx, block, peer);
        let usable = peer.is_responsive(cx.now())
            && (!late || overdue || stripe.source.is_none())
            && (likely || possible)
            && (pulled < room || retry)
            && (overdue || !retry);
        // Spare the author's uplink, which every stripe depends on.
        let author = peer.index() == Some(block.header().author) && !overdue;
        let cost_us = peer.round_trip().as_micros() as u64
            + pulled as u64 / 20
            + scramble(seed, link.0) % JITTER_US;
        // A claim to hold the block may be a lie, so peers that have not been asked yet go first.
        // Guests go last, since they can come back under new names.
        let penalty = stripe.tries.get(&peer.id()).copied().unwrap_or(0)
            + if likely { 0 } else { 2 }
            + if late { 3 } else { 0 }
            + if peer.is_validator() { 0 } else { 4 };
        // One chunk shows that a relay is prompt, where it takes many to show that it is late.
        let unproven = !peer.index().is_some_and(|it| disseminator.relays.is_prompt(it));
        let suspected = disseminator.withholding.is_suspected(&peer.id(), cx.now());
        usable.then_some((penalty, retry, suspected, author, unproven, cost_us, link))
    });
    candidates.min().map(|(.., link)| link)
}
