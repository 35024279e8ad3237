//! The block server: it answers peers' requests for chunks, headers and commits.
//!
//! Invariants:
//! - Each validator is served at a limited rate, which reconnecting does not renew.
//! - All guests together get one such rate, so they cannot take the uplink between them.
//! - A peer has a bounded number of requests queued, and of reads under way.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::budget::{Accounts, Bucket, Sender, cost};
use super::context::{Chain, Context};
use super::outbox::{Outbox, Outcome, Signal, Wake};
use super::peers::PeerState;
use super::{Action, Control, Limits, LinkId, Part, StorageAction};
use crate::chain::{BlockId, ChunkSet, Height, NodeId, Params, chunk_bytes};

/// Over what a correct peer has open: a commit and every stripe at each height of its window.
const MAX_QUEUED_REQUESTS: usize = 1024;

/// How many of one peer's requests the block log works on at a time.
const MAX_READS: usize = 4;

/// What any request counts for, however little it brings.
const REQUEST_BYTES: u64 = 16_384;

#[derive(Debug, Default)]
struct Client {
    requests: VecDeque<(Height, Part)>,
    /// Its requests that the block log is working on.
    reads: usize,
}

#[derive(Debug)]
pub struct BlockServer {
    clients: BTreeMap<LinkId, Client>,
    /// What a new peer starts with.
    full_budget: Bucket,
    budgets: Accounts<Bucket>,
    guests_budget: Bucket,
}

impl BlockServer {
    pub fn new(params: &Params, limits: &Limits) -> Self {
        let burst_bytes = 2 * u64::from(params.consensus.max_block_bytes);
        let full_budget = Bucket::new(limits.serve_bytes_per_s, burst_bytes);
        let (clients, budgets) = Default::default();
        Self { clients, full_budget, budgets, guests_budget: full_budget }
    }

    pub fn on_link_up(&mut self, link: LinkId, id: &NodeId) {
        self.clients.insert(link, Client::default());
        self.budgets.on_link_up(link, id, self.full_budget);
    }

    pub fn on_link_down(&mut self, link: LinkId, peer: &PeerState) {
        self.clients.remove(&link);
        self.budgets.on_link_down(link, peer);
    }

    pub fn on_new_view(&mut self, chain: &Chain) {
        self.budgets.on_new_view(chain);
    }

    pub fn on_want(
        &mut self,
        cx: &Context,
        link: LinkId,
        height: Height,
        block: BlockId,
        chunks: ChunkSet,
        out: &mut Outbox,
    ) -> Outcome {
        if height > cx.chain.committed() && cx.blocks.get(&block).is_none() {
            return Outcome::TooEarly;
        }
        self.enqueue(cx, link, height, Part::Chunks { block, chunks }, out);
        Outcome::Done
    }

    pub fn on_want_commit(&mut self, cx: &Context, link: LinkId, height: Height, out: &mut Outbox) {
        self.enqueue(cx, link, height, Part::Commit, out);
    }

    pub fn on_want_header(&self, cx: &Context, from: &mut Sender, id: BlockId, out: &mut Outbox) {
        if from.affords(cost::LOOKUP)
            && let Some(block) = cx.blocks.get(&id)
        {
            out.send(from.link, Control::Header(Arc::clone(block.header())));
        }
    }

    /// The block log has read and sent `bytes` for one request.
    pub fn on_served(&mut self, cx: &Context, link: LinkId, bytes: usize, out: &mut Outbox) {
        if let Some(client) = self.clients.get_mut(&link) {
            client.reads = client.reads.saturating_sub(1);
        }
        self.budget(cx, link).charge(cx.now(), bytes as u64);
        self.serve(cx, link, out);
    }

    /// Goes on with the requests that had to wait for their peers' budgets.
    pub fn serve_queued(&mut self, cx: &Context, out: &mut Outbox) {
        let waiting = self.clients.iter().filter(|(_, client)| !client.requests.is_empty());
        let mut links: Vec<LinkId> = waiting.map(|(link, _)| *link).collect();
        out.rng.shuffle(&mut links);
        for link in links {
            if self.serve(cx, link, out) {
                out.wake_after(Wake::Repair, cx.now(), Wake::REPAIR_PERIOD);
            }
        }
    }

    fn enqueue(
        &mut self,
        cx: &Context,
        link: LinkId,
        height: Height,
        part: Part,
        out: &mut Outbox,
    ) {
        if let Some(Client { requests, .. }) = self.clients.get_mut(&link)
            && requests.len() < MAX_QUEUED_REQUESTS
            && !requests.contains(&(height, part))
        {
            requests.push_back((height, part));
            if self.serve(cx, link, out) {
                out.wake_after(Wake::Repair, cx.now(), Duration::from_millis(10));
            }
        }
    }

    /// Returns whether any of this peer's requests are left waiting.
    fn serve(&mut self, cx: &Context, link: LinkId, out: &mut Outbox) -> bool {
        while let has_room = self.budget(cx, link).has_room(cx.now())
            && let Some(client) = self.clients.get_mut(&link)
        {
            if !has_room || client.reads >= MAX_READS {
                return !client.requests.is_empty();
            }
            let Some((height, part)) = client.requests.pop_front() else { break };
            let bytes = serve_from_memory(cx, link, height, part, out);
            let logged = cx.chain.earliest()..=cx.chain.timeline().executed();
            if bytes.is_none() && logged.contains(&height) {
                client.reads += 1;
                out.act(Action::Storage(StorageAction::Serve { link, height, part }));
            }
            self.budget(cx, link).charge(cx.now(), REQUEST_BYTES + bytes.unwrap_or(0) as u64);
        }
        false
    }

    /// Reads that end after their peer has hung up are charged to the guests.
    fn budget(&mut self, cx: &Context, link: LinkId) -> &mut Bucket {
        let own = self.budgets.get_mut(link).filter(|_| cx.peers.index(link).is_some());
        own.unwrap_or(&mut self.guests_budget)
    }

    pub fn assert_invariants(&self, cx: &Context) {
        assert!(self.clients.keys().copied().eq(cx.peers.iter().map(|(link, _)| link)));
        for client in self.clients.values() {
            assert!(client.requests.len() <= MAX_QUEUED_REQUESTS && client.reads <= MAX_READS);
        }
    }
}

/// Returns the bytes that it will take, if the block is in the pool.
fn serve_from_memory(
    cx: &Context,
    link: LinkId,
    height: Height,
    part: Part,
    out: &mut Outbox,
) -> Option<usize> {
    match part {
        Part::Commit => {
            let block = cx.blocks.decided(height)?;
            let (header, certificate) = (Arc::clone(block.header()), block.commit()?.certificate());
            out.send(link, Control::Commit { header, certificate });
            Some(0)
        }
        Part::Chunks { block, chunks } => {
            let header = cx.blocks.get(&block)?.header();
            let (chunks, body_bytes) = (chunks & header.all_chunks(), header.body_bytes as usize);
            out.signal(Signal::ChunksGranted { link, block, chunks });
            Some((chunks.len() * chunk_bytes(body_bytes)).min(body_bytes))
        }
    }
}
