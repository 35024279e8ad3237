//! The disseminator: it brings each block's chunks here, and passes them on.
//!
//! Chunks stream down the proposer's trees ([`relay`]). When the tree timer fires, the block is
//! pushed or advertised to the neighbours that have not acknowledged it ([`gossip`]). Chunks that do
//! not come by themselves are pulled ([`repair`]), and validators that relay late are passed over
//! ([`relays`], [`withholding`]).
//!
//! Invariants:
//! - There is one transfer for each block in the pool.
//! - A chunk is kept or passed on only if its digest and its length match the header.
//! - Each stripe has one source at a time.
//! - A peer gets a chunk once, unless it asks for it again.

mod gossip;
mod pulls;
mod relay;
mod relays;
mod repair;
mod transfer;
mod withholding;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use self::pulls::PullPace;
use self::relays::Relays;
use self::transfer::Transfer;
use self::withholding::Withholding;
use super::blocks::Block;
use super::capacity::Congestion;
use super::context::Context;
use super::outbox::{Outbox, Wake};
use super::peers::PeerState;
use super::time::millis;
use super::votes::VoteKeeper;
use super::{Action, BodyAction, LinkId, Moment};
use crate::chain::{Bitmap, BlockId, Header, Height, InstanceId, Params, Round};

#[derive(Debug)]
pub struct Disseminator {
    transfers: BTreeMap<BlockId, Transfer>,
    /// The latest round whose tree timer has fired.
    tree_phase_ended: Option<(InstanceId, Round)>,
    relays: Relays,
    withholding: Withholding,
    congestion: Congestion,
    pull_pace: PullPace,
    /// Until when each peer counts as busy sending chunks. Each chunk extends this by its size.
    sending_until: BTreeMap<LinkId, Moment>,
}

impl Disseminator {
    pub fn new(params: &Params) -> Self {
        Self {
            transfers: BTreeMap::new(),
            tree_phase_ended: None,
            relays: Relays::new(millis(params.consensus.tree_timer_ms)),
            withholding: Withholding::default(),
            congestion: Congestion::default(),
            pull_pace: PullPace::default(),
            sending_until: BTreeMap::new(),
        }
    }

    pub fn lacks_chunks(&self, block: &Block) -> bool {
        self.transfers.get(&block.id()).is_some_and(|transfer| transfer.lacks_chunks(block))
    }

    /// How long a block's tree parents get before its chunks are asked of others.
    fn wait_for_parent(&self, cx: &Context) -> Duration {
        cx.chain.delivery_timeout().max((2 * self.relays.usual_delay()).min(self.patience(cx)))
    }

    /// How long chunks queue on a hop. Most stripes can be held up by a few late relays, so it goes by
    /// the quickest ones, and by the queues that the neighbours report.
    fn queueing(&self) -> Duration {
        self.relays.quick_delay().max(self.congestion.outbound).max(self.congestion.inbound)
    }

    fn uplinks_have_room(&self, cx: &Context) -> bool {
        2 * self.congestion.outbound < cx.chain.delivery_timeout()
            && !cx.pace.outlasts_tree_timer(&cx.chain)
    }

    /// The longest that a source is waited for, which is what queueing explains. Where uplinks are full,
    /// any delay is taken for congestion, unless some neighbour is known to hold chunks back.
    fn patience(&self, cx: &Context) -> Duration {
        let (queueing, tree_time) = (3 * self.queueing(), cx.pace.tree_time(&cx.chain));
        let suspicious = self.uplinks_have_room(cx) || self.withholding.is_any_proven(cx.now());
        if cx.params().broadcast.fast_repair && suspicious {
            tree_time.min(cx.chain.delivery_timeout() + queueing)
        } else {
            tree_time
        }
    }

    /// Until when chunks count as flowing in, of whatever block.
    pub fn receiving_until(&self) -> Moment {
        self.sending_until.values().copied().max().unwrap_or_default()
    }

    /// When the last chunk of a block came, if it came by its trees.
    pub fn whole_at(&self, id: BlockId) -> Option<Moment> {
        let transfer = self.transfers.get(&id).filter(|it| !it.trees.is_empty())?;
        transfer.stripes.iter().filter_map(|stripe| stripe.done_at).max()
    }

    /// How long a block's chunks queued on the way here, on all but the quickest fifth of its trees.
    pub fn usual_wait(&self, id: BlockId) -> Option<Duration> {
        let stripes = self.transfers.get(&id)?.stripes.iter();
        let mut waits: Vec<Duration> =
            stripes.filter_map(|stripe| Some(stripe.done_at? - stripe.due_at)).collect();
        waits.sort_unstable();
        waits.get(waits.len() / 5).copied()
    }

    /// The validators to complain of for holding chunks back.
    pub fn late_relays(&self, cx: &Context) -> Bitmap {
        self.withholding.suspects(&cx.chain)
    }

    pub fn on_block_added(&mut self, cx: &Context, id: BlockId, out: &mut Outbox) {
        let Some(block) = cx.blocks.get(&id) else { return };
        let transfer = Transfer::new(block.header(), cx.now());
        if block.awaits_body() && transfer.is_whole(block) {
            assemble(block, &transfer, out);
        } else if block.awaits_body() {
            out.timers.arm(Wake::Repair, cx.now());
        }
        self.transfers.insert(id, transfer);
    }

    /// The pool has accepted or rejected the body, so the separate chunks are no longer needed.
    pub fn on_body_judged(&mut self, cx: &Context, id: BlockId) {
        if let Some((block, transfer)) = self.transfer_mut(cx, id) {
            transfer.chunks = Vec::new();
            if block.body().is_some() {
                transfer.have = block.header().all_chunks();
            }
        }
    }

    pub fn on_block_removed(&mut self, id: BlockId) {
        self.transfers.remove(&id);
    }

    pub fn on_commit(&mut self, cx: &Context, votes: &VoteKeeper, header: &Header) {
        if let Some(transfer) = self.transfers.get_mut(&header.id())
            && cx.blocks.get(&header.id()).is_some_and(Block::is_fresh)
        {
            transfer.committed_at = Some(cx.now());
        }

        self.relays.on_commit();
        self.judge_sources(cx, votes);
    }

    pub fn on_tick(
        &mut self,
        cx: &Context,
        votes: &VoteKeeper,
        silent: &Bitmap,
        congestion: Congestion,
    ) {
        self.congestion = congestion;
        self.pull_pace.on_tick();
        self.judge_sources(cx, votes);
        self.relays.on_tick(&cx.chain, silent);
        self.withholding.on_tick(&cx.chain, silent);
    }

    /// Looks for sources that hold chunks back, and judges those of each block that committed longer
    /// ago than the queues explain. Behind a full downlink, every source seems late.
    fn judge_sources(&mut self, cx: &Context, votes: &VoteKeeper) {
        let allowed = cx.chain.delivery_timeout() + 2 * self.queueing();
        for (id, transfer) in &mut self.transfers {
            let Some(header) = cx.blocks.get(id).map(Block::header) else { continue };
            self.withholding.watch(cx, votes, header, &mut transfer.debts, allowed);
            if transfer.committed_at.take_if(|at| cx.now() - *at > allowed).is_some()
                && !self.congestion.own_downlink
            {
                self.relays.judge(cx, header.author, &transfer.debts);
            }
        }
    }

    /// Whether to fetch what `peer` owes of `block` elsewhere from the start. Nobody has a block sooner
    /// than its author.
    fn is_shunned(&self, cx: &Context, block: &Block, peer: &PeerState) -> bool {
        let id = &peer.id();
        let late = self.relays.is_late(&cx.chain, id) && !self.congestion.own_downlink;
        peer.index() != Some(block.header().author)
            && (late || self.withholding.is_proven(id, cx.now()))
    }

    pub fn on_link_down(&mut self, cx: &Context, link: LinkId, out: &mut Outbox) {
        self.sending_until.remove(&link);
        for transfer in self.transfers.values_mut() {
            transfer.recipients.retain(|recipient| recipient.link != link);
            transfer.holders.retain(|holder| *holder != link);
            transfer.debts.retain(|debt| debt.link != link);
        }
        out.timers.arm(Wake::Repair, cx.now());
    }

    fn transfer_mut<'a>(
        &mut self,
        cx: &'a Context,
        id: BlockId,
    ) -> Option<(&'a Block, &mut Transfer)> {
        cx.blocks.get(&id).zip(self.transfers.get_mut(&id))
    }

    pub fn assert_invariants(&self, cx: &Context) {
        assert_eq!(self.transfers.len(), cx.blocks.from(Height(0)).count());
        for block in cx.blocks.from(Height(0)) {
            let transfer = &self.transfers[&block.id()];
            assert!((transfer.have - block.header().all_chunks()).is_empty());
            assert!(transfer.recipients.iter().all(|it| (it.sent - transfer.have).is_empty()));
        }
        assert!(self.sending_until.keys().all(|link| cx.peers.get(*link).is_some()));
    }
}

fn assemble(block: &Block, transfer: &Transfer, out: &mut Outbox) {
    let (header, chunks) = (Arc::clone(block.header()), transfer.chunks.clone());
    out.act(Action::Body(BodyAction::Assemble { header, chunks }));
}
