//! The disseminator: it brings each block's chunks here, and passes them on.
//!
//! Chunks stream down the proposer's trees ([`relay`]). When the tree timer fires, the block is
//! pushed or advertised to the neighbours that have not acknowledged it ([`gossip`]). Chunks that do
//! not come by themselves are pulled ([`repair`]).
//!
//! Invariants:
//! - There is one transfer for each block in the pool.
//! - A chunk is kept or passed on only if its digest and its length match the header.
//! - Each stripe has one source at a time.
//! - A peer gets a chunk once, unless it asks for it again.

mod gossip;
mod relay;
mod repair;
mod transfer;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use self::transfer::{Phase, Transfer};
use super::blocks::Block;
use super::context::Context;
use super::outbox::{Outbox, Wake};
use super::time::millis;
use super::{Action, BodyAction, LinkId, Moment};
use crate::chain::{BlockId, Height, InstanceId, Params, Round};

#[derive(Debug)]
pub struct Disseminator {
    transfers: BTreeMap<BlockId, Transfer>,
    /// The latest round whose tree timer has fired.
    tree_phase_ended: Option<(InstanceId, Round)>,
    /// How long after a header its tree parents have lately taken to deliver.
    tree_delay: Duration,
    /// Until when each peer counts as busy sending chunks. Each chunk extends this by its size.
    sending_until: BTreeMap<LinkId, Moment>,
}

impl Disseminator {
    pub fn new(params: &Params) -> Self {
        Self {
            transfers: BTreeMap::new(),
            tree_phase_ended: None,
            tree_delay: millis(params.consensus.tree_timer_ms) / 4,
            sending_until: BTreeMap::new(),
        }
    }

    /// Whether `block` lacks chunks that its trees still have time to bring.
    pub fn awaits_tree(&self, block: &Block) -> bool {
        let transfer = self.transfers.get(&block.id());
        transfer.is_some_and(|it| it.lacks_chunks(block) && it.phase == Phase::Tree)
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

    pub fn on_commit(&mut self) {
        self.tree_delay = self.tree_delay * 31 / 32;
    }

    pub fn on_link_down(&mut self, cx: &Context, link: LinkId, out: &mut Outbox) {
        self.sending_until.remove(&link);
        for transfer in self.transfers.values_mut() {
            transfer.recipients.retain(|recipient| recipient.link != link);
            transfer.holders.retain(|holder| *holder != link);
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
