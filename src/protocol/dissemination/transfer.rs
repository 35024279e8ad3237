//! One block's chunks: which are here, where the others should come from, and who is owed them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use crate::chain::{ChunkSet, Header, NodeId};
use crate::protocol::blocks::Block;
use crate::protocol::context::Context;
use crate::protocol::outbox::{Outbox, Signal};
use crate::protocol::{Chunk, LinkId, Message, Moment};
use crate::topology::Tree;

/// A peer that is to get some of the chunks.
#[derive(Debug)]
pub struct Recipient {
    pub link: LinkId,
    pub wanted: ChunkSet,
    pub sent: ChunkSet,
}

/// The chunks that go down one tree, and where they are expected from.
#[derive(Debug)]
pub struct Stripe {
    pub chunks: ChunkSet,
    /// The tree parent.
    pub parent: Option<LinkId>,
    /// A substitute for the parent must have joined the tree before this rank, which rules out
    /// cycles. It is this node's own rank, unless a node of a lower one has come to depend on it.
    pub rank: u16,
    /// The parent, or the last peer that was asked in its place.
    pub source: Option<LinkId>,
    /// How often each peer has been the source.
    pub tries: BTreeMap<NodeId, u32>,
    /// When it got its present source.
    pub since: Moment,
    /// When it was first pulled.
    pub pulled_at: Option<Moment>,
    /// When the source counts as late. Progress pushes this back.
    pub deadline: Moment,
    /// When it would arrive if its chunks took no time to send.
    pub due_at: Moment,

    /// When its last chunk arrived.
    pub done_at: Option<Moment>,
}

/// The chunks that a validator was to send, as a tree parent or on request, and has not yet.
#[derive(Debug)]
pub struct Debt {
    pub link: LinkId,
    pub chunks: ChunkSet,
    pub proof: Proof,
    /// Whether any came well after another source had completed their stripe.
    pub overtaken: bool,
}

/// What is known of whether a debtor could pay.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Proof {
    None,
    /// It was then seen to have voted for the block, and so had all its chunks.
    HeldSince(Moment),
    /// It has paid, or was found to hold chunks back.
    Judged,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Tree,
    /// The tree timer has fired. The block is pushed and advertised as soon as it is whole.
    Gossip,
    Gossiped,
}

#[derive(Debug)]
pub struct Transfer {
    /// By index, while the body is awaited. A missing one is empty.
    pub chunks: Vec<Bytes>,
    pub have: ChunkSet,
    /// Those of the block's latest proposer, one for each stripe.
    pub trees: Arc<[Tree]>,
    pub phase: Phase,
    pub recipients: Vec<Recipient>,
    /// A block without trees has a single one.
    pub stripes: Vec<Stripe>,
    /// The peers that have advertised the block.
    pub holders: Vec<LinkId>,
    /// Whether any IHAVE has come, even over a link that is gone.
    pub advertised: bool,
    pub debts: Vec<Debt>,
    /// Until the sources have been judged, some time later.
    pub committed_at: Option<Moment>,
}

/// The chunks that go down tree `stripe` of `stripes`. The height shifts them, so that small blocks
/// use all the trees in turn.
pub fn stripe_chunks(header: &Header, stripe: usize, stripes: usize) -> ChunkSet {
    let shift = (header.height.0 % stripes as u64) as usize;
    let all = header.all_chunks().iter();
    all.filter(|index| (usize::from(*index) + shift) % stripes == stripe).collect()
}

/// A source keeps its place while it delivers at this share of the chain's rate.
const LEAST_SHARE: f64 = 1.0 / 80.0;

/// Pushes `deadline` back for `bytes` of progress, to at most a delivery timeout from now.
pub fn extend_deadline(cx: &Context, deadline: &mut Moment, bytes: usize) {
    let (now, limit) = (cx.now(), cx.chain.delivery_timeout());
    let credit = Duration::from_secs_f64(bytes as f64 / (cx.pace.bytes_per_s() * LEAST_SHARE));
    let earned = (*deadline).max(now) + credit;
    *deadline = (*deadline).max(earned.min(now + limit));
}

impl Transfer {
    pub fn new(header: &Header, now: Moment) -> Self {
        let whole = Stripe {
            chunks: header.all_chunks(),
            parent: None,
            rank: 0,
            source: None,
            tries: BTreeMap::new(),
            since: now,
            pulled_at: None,
            deadline: now,
            due_at: now,
            done_at: None,
        };
        Self {
            chunks: vec![Bytes::new(); header.chunk_hashes.len()],
            have: ChunkSet::EMPTY,
            trees: Arc::default(),
            phase: Phase::Tree,
            recipients: Vec::new(),
            stripes: vec![whole],
            holders: Vec::new(),
            advertised: false,
            debts: Vec::new(),
            committed_at: None,
        }
    }

    pub fn is_whole(&self, block: &Block) -> bool {
        self.have == block.header().all_chunks()
    }

    pub fn lacks_chunks(&self, block: &Block) -> bool {
        !self.is_whole(block) && !block.is_invalid()
    }

    pub fn recipient(&mut self, link: LinkId) -> &mut Recipient {
        let at = self.recipients.iter().position(|it| it.link == link).unwrap_or_else(|| {
            self.recipients.push(Recipient {
                link,
                wanted: ChunkSet::EMPTY,
                sent: ChunkSet::EMPTY,
            });
            self.recipients.len() - 1
        });
        &mut self.recipients[at]
    }

    pub fn expect(&mut self, link: LinkId, chunks: ChunkSet) {
        match self.debts.iter_mut().find(|debt| debt.link == link) {
            Some(debt) => (debt.chunks, debt.proof) = (debt.chunks | chunks, Proof::None),
            None if chunks.is_empty() => {}
            None => self.debts.push(Debt { link, chunks, proof: Proof::None, overtaken: false }),
        }
    }

    /// Sends each chunk that is here to the recipients that still wait for it. It goes chunk by
    /// chunk rather than peer by peer, so that all stripes start at once.
    pub fn send_owed(&mut self, block: &Block, out: &mut Outbox) {
        if block.is_invalid() {
            return;
        }
        let owed_to = |recipient: &Recipient| recipient.wanted - recipient.sent;
        let owed = self.recipients.iter().map(owed_to).fold(ChunkSet::EMPTY, |all, it| all | it);
        let mut sent = 0;
        for index in (owed & self.have).iter() {
            let at = usize::from(index);
            let data =
                block.body().map_or_else(|| self.chunks[at].clone(), |body| body.chunk(index));
            let chunk =
                Chunk { block: block.id(), index, hash: block.header().chunk_hashes[at], data };
            for recipient in self.recipients.iter_mut().filter(|it| owed_to(it).contains(index)) {
                recipient.sent |= ChunkSet::single(index);
                sent += chunk.data.len();
                out.send(recipient.link, Message::Chunk(chunk.clone()));
            }
        }
        if sent > 0 {
            out.signal(Signal::ChunkBytes { received: 0, sent });
        }
    }

    /// Once most stripes are complete, one whose parent has sent nothing gets only `wait` more.
    pub fn hurry_unstarted_stripes(&mut self, now: Moment, wait: Duration) {
        let have = self.have;
        let stripes = || self.stripes.iter().filter(|stripe| !stripe.chunks.is_empty());
        let complete = stripes().filter(|stripe| (stripe.chunks - have).is_empty()).count();
        if 2 * complete > stripes().count() {
            let unstarted =
                |it: &&mut Stripe| it.source == it.parent && (it.chunks & have).is_empty();
            for stripe in self.stripes.iter_mut().filter(unstarted) {
                stripe.deadline = stripe.deadline.min(now + wait);
            }
        }
    }
}
