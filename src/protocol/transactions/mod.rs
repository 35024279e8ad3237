//! The transaction router: it keeps the mempool, and gets each batch to a proposer.
//!
//! Transactions are never flooded. [`forwarding`] moves a batch over one link, to a validator whose
//! turn is near. This file follows batches into blocks and out of the ones that fail. [`sequence`]
//! makes batches of single transactions, and keeps their order.
//!
//! Invariants:
//! - A batch that this node has accepted stays in its mempool until it commits, or until the
//!   chain's limits fall below it.
//! - An owned batch is in one place at a time: waiting, with another node, or in a block.
//! - A validator can forward here only as much as it was invited to, however often it reconnects.

mod forwarding;
mod mempool;
mod sequence;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

pub use mempool::Refusal;

use self::forwarding::Invite;
use self::mempool::Mempool;
use self::sequence::Sequence;
use super::budget::Accounts;
use super::context::{Chain, Context};
use super::outbox::{Outbox, Signal};
use super::peers::PeerState;
use super::{Action, DropReason, Limits, LinkId, Moment};
use crate::chain::{
    Batch, BatchId, BlockId, BlockLimits, Body, Height, NodeId, Params, Round, TxId,
};

const BACKLOG_BLOCKS: usize = 3;
const MIN_BACKLOG_BYTES: usize = 1_000_000;

#[derive(Debug)]
pub struct TransactionRouter {
    mempool: Mempool,
    sequence: Sequence,
    /// The room that this node has offered to each peer.
    invites_sent: Accounts<Option<Invite>>,
    /// The room that each peer has offered to this node.
    invites_received: BTreeMap<LinkId, Invite>,
    demand: Height,
    /// The head at the last tick, if a batch was then with another validator.
    forwarded_at: Option<Height>,
    /// The deadlines that a full node has handed batches over with, and when it first used each.
    handed: VecDeque<(Height, Moment)>,
}

impl TransactionRouter {
    pub fn new(params: &Params, limits: &Limits) -> Self {
        Self {
            mempool: Mempool::new(params.consensus, limits.mempool_bytes),
            sequence: Sequence::default(),
            invites_sent: Accounts::default(),
            invites_received: BTreeMap::new(),
            demand: Height(0),
            forwarded_at: None,
            handed: VecDeque::new(),
        }
    }

    /// Somebody's transactions wait for blocks up to this height, so proposers should not idle.
    pub fn demand(&self) -> Height {
        self.demand
    }

    /// The bytes of this node's transactions that no proposer has.
    pub fn waiting_bytes(&self) -> usize {
        self.mempool.waiting_bytes()
    }

    /// The number of this node's uncommitted transactions, and their bytes.
    pub fn size(&self) -> (u64, u64) {
        let (batched, single) = (self.mempool.size(), self.sequence.size());
        (batched.0 + single.0, batched.1 + single.1)
    }

    /// What holds those transactions. The single ones come first, in their order.
    pub fn uncommitted(&self) -> impl Iterator<Item = &Arc<Batch>> {
        self.sequence.txs().chain(self.mempool.batches())
    }

    pub fn is_sealed(&self, batch: BatchId) -> bool {
        self.sequence.is_sealed(batch)
    }

    pub fn allow_large_batches(&mut self) {
        self.mempool.allow_large_batches();
    }

    pub fn on_limits(&mut self, limits: BlockLimits) {
        self.mempool.set_limits(limits);
    }

    pub fn has_work_for(&self, height: Height) -> bool {
        self.mempool.has_work_for(height)
    }

    /// Whether the next block would be at least half full, or the mempool can take little more.
    pub fn has_plenty(&self, block_bytes: usize) -> bool {
        self.mempool.has_plenty(block_bytes)
    }

    /// Whether enough waits here for this node's next few blocks.
    pub fn has_backlog(&self, cx: &Context) -> bool {
        self.waiting_bytes() > MIN_BACKLOG_BYTES.max(BACKLOG_BLOCKS * cx.block_bytes())
    }

    pub fn check_room(&self, batch: &Batch) -> Result<(), Refusal> {
        self.mempool.check_room(batch, self.sequence.footprint_bytes())
    }

    pub fn submit(&mut self, batch: Arc<Batch>, out: &mut Outbox) -> Result<(), Refusal> {
        self.check_room(&batch)?;
        self.mempool.own(batch)?;
        out.signal(Signal::TransactionsReady);
        Ok(())
    }

    pub fn on_accepted(&mut self, tx: Arc<Batch>, out: &mut Outbox) {
        self.sequence.push(tx);
        out.signal(Signal::TransactionsReady);
    }

    pub fn on_evicted(&mut self, refused: Vec<(TxId, String)>, out: &mut Outbox) {
        self.sequence.evict(refused);
        out.signal(Signal::TransactionsReady);
    }

    /// Batches the single transactions, if it is time.
    pub fn seal(&mut self, cx: &Context, out: &mut Outbox) {
        self.sequence.advance(cx, &mut self.mempool, out);
    }

    /// The sequence follows its own batch transaction by transaction.
    pub fn withdraw(&mut self, batch: BatchId) {
        if !self.sequence.is_sealed(batch) {
            self.mempool.withdraw(batch);
        }
    }

    pub fn on_link_up(&mut self, link: LinkId, id: &NodeId) {
        self.invites_sent.on_link_up(link, id, None);
    }

    pub fn on_link_down(&mut self, link: LinkId, peer: &PeerState) {
        self.invites_sent.on_link_down(link, peer);
        self.invites_received.remove(&link);
    }

    /// Lower limits apply to new batches as soon as they are decided, so that the mempool has the
    /// heights until they are in force to commit what it holds.
    pub fn on_new_view(&mut self, chain: &Chain, out: &mut Outbox) {
        self.invites_sent.on_new_view(chain);
        if !chain.has_changed_params() {
            return;
        }
        self.mempool.set_params(chain.coming_limits(u32::min));
        let possible = chain.coming_limits(u32::max);
        let oversized = self.mempool.take_oversized(&possible);
        for tx in oversized.iter().filter(|batch| !self.is_sealed(batch.id())).cloned() {
            out.act(Action::Dropped { tx, reason: DropReason::TooLarge });
        }
        self.sequence.on_limits_in_force(&possible, &oversized);
    }

    /// Chooses the batches of this node's fresh block. That ends its invitations.
    pub fn fill_block(
        &mut self,
        cx: &Context,
        height: Height,
        round: Round,
        max_bytes: usize,
        out: &mut Outbox,
    ) -> Vec<Arc<Batch>> {
        // A block that failed at this height may have been too large for the timers, and another
        // full one would only add to the jam. A proposer that never spoke costs no size.
        let failed = cx.blocks.at(height).count();
        // In a later round, every block that is here dies if this one commits, so their batches are free.
        let replaces_blocks = round > Round::FIRST;
        if replaces_blocks {
            cx.blocks.from(height).for_each(|block| self.mempool.abandon(block.id()));
            // Further down the pipeline, an ancestor could hold a forwarded batch.
            if height == cx.chain.head().height {
                self.mempool.stand_in_for_takers(height);
            }
        }
        self.sequence.top_up(cx, &mut self.mempool, out);
        let max_bytes = max_bytes.unbounded_shr(2 * failed as u32);
        let for_new_batches = self.mempool.set_params(cx.chain.params_at(height).consensus);
        let batches = self.mempool.fill_block(cx.chain.id(), height, max_bytes);
        self.mempool.set_params(for_new_batches);
        if replaces_blocks {
            self.locate_batches(cx, height);
        }
        self.invites_sent.all_mut().for_each(|invite| *invite = None);
        batches
    }

    /// The body from [`Self::fill_block`] is built. `block` is `None` if its round has closed.
    pub fn on_built(&mut self, cx: &Context, block: Option<BlockId>, body: &Body) {
        self.sequence.on_built(cx, &mut self.mempool, body);
        self.mempool.abandon_building();
        match block {
            Some(block) => self.mempool.seen_in(block, body.batch_ids()),
            None => self.locate_batches(cx, cx.chain.head().height),
        }
    }

    pub fn on_proposal_discarded(&mut self, cx: &Context, block: BlockId) {
        self.mempool.abandon(block);
        self.locate_batches(cx, cx.chain.head().height);
    }

    pub fn on_body_accepted(&mut self, cx: &Context, id: BlockId) {
        if let Some(body) = cx.blocks.get(&id).and_then(|block| block.body()) {
            self.mempool.seen_in(id, body.batch_ids());
        }
    }

    /// `orphans` are the blocks that can no longer commit, and have left the pool.
    pub fn on_commit(
        &mut self,
        cx: &Context,
        height: Height,
        body: &Body,
        orphans: &BTreeSet<BlockId>,
    ) {
        self.sequence.on_commit(cx, &mut self.mempool, height, body);
        self.mempool.commit(height, body.batch_ids());
        orphans.iter().for_each(|orphan| self.mempool.abandon(*orphan));
        if !orphans.is_empty() {
            self.locate_batches(cx, height.next());
        }
    }

    /// A batch that has come back from one block may also be in another, from `height` on.
    fn locate_batches(&mut self, cx: &Context, height: Height) {
        cx.blocks.from(height).for_each(|block| self.on_body_accepted(cx, block.id()));
    }

    pub fn assert_invariants(&self, cx: &Context) {
        self.mempool.assert_invariants();
        self.sequence.assert_invariants();
        assert!(self.invites_received.keys().all(|link| cx.peers.get(*link).is_some()));
    }
}
