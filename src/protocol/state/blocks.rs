//! The blocks in memory: those that may yet commit, and the last few that have.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;

use crate::chain::{
    BlockId, Body, Certified, ChunkSet, Header, Height, NodeId, Proposal, ValidatorIndex,
};
use crate::protocol::{Chunk, Halt, LinkId, Moment};
use crate::topology::Tree;

#[derive(Debug)]
pub enum Content {
    /// The chunks so far; a missing one is empty. Once all are here, they are being assembled.
    Chunks(Vec<Bytes>),
    Held(Arc<Body>),
    /// With the error to stop on, should a quorum commit it all the same.
    Invalid(Halt),
}

/// A peer that is to get some of a block's chunks.
#[derive(Debug)]
pub struct Outlet {
    pub link: LinkId,
    pub wanted: ChunkSet,
    pub sent: ChunkSet,
}

/// Where one stripe of a block is expected from.
#[derive(Debug)]
pub struct Source {
    pub chunks: ChunkSet,
    /// The tree parent.
    pub parent: Option<LinkId>,
    /// A substitute must rank below this in the stripe's tree. It is this node's own rank, unless a
    /// node of a lower one has come to depend on it.
    pub rank: u16,
    /// The parent, or the last peer that was asked in its place.
    pub from: Option<LinkId>,
    /// How often each peer has been asked.
    pub tries: BTreeMap<NodeId, u32>,
    pub since: Moment,
    /// Progress pushes this back.
    pub deadline: Moment,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Tree,
    /// The tree timer has fired. The block is pushed and advertised as soon as it is whole.
    Gossip,
    Gossiped,
}

#[derive(Debug)]
pub struct Block {
    pub header: Arc<Header>,
    pub seen_at: Moment,
    pub content: Content,
    pub have: ChunkSet,
    /// Its latest proposal, with the proposer, whose trees it follows.
    pub proposal: Option<(Arc<Proposal>, ValidatorIndex)>,
    pub trees: Arc<[Tree]>,
    /// Whether it was proposed in round 0, so that the next height may build on it early.
    pub first_choice: bool,
    pub commit: Option<Certified>,
    pub phase: Phase,
    pub outlets: Vec<Outlet>,
    pub sources: Vec<Source>,
    /// The peers that have advertised it.
    pub holders: Vec<LinkId>,
    /// Whether any IHAVE has come, even over a link that is gone.
    pub advertised: bool,
}

impl Block {
    pub fn new(header: Arc<Header>, now: Moment) -> Self {
        let whole = Source {
            chunks: header.all_chunks(),
            parent: None,
            rank: 0,
            from: None,
            tries: BTreeMap::new(),
            since: now,
            deadline: now,
        };
        Self {
            content: Content::Chunks(vec![Bytes::new(); header.chunk_hashes.len()]),
            header,
            seen_at: now,
            have: ChunkSet::EMPTY,
            proposal: None,
            trees: Arc::default(),
            first_choice: false,
            commit: None,
            phase: Phase::Tree,
            outlets: Vec::new(),
            sources: vec![whole],
            holders: Vec::new(),
            advertised: false,
        }
    }

    pub fn is_whole(&self) -> bool {
        self.have == self.header.all_chunks()
    }

    pub fn is_invalid(&self) -> bool {
        matches!(self.content, Content::Invalid(_))
    }

    pub fn lacks_chunks(&self) -> bool {
        !self.is_whole() && !self.is_invalid()
    }

    pub fn may_be_built_on(&self) -> bool {
        (self.first_choice || self.commit.is_some()) && !self.is_invalid()
    }

    pub fn body(&self) -> Option<&Arc<Body>> {
        match &self.content {
            Content::Held(body) => Some(body),
            Content::Chunks(_) | Content::Invalid(_) => None,
        }
    }

    pub fn outlet(&mut self, link: LinkId) -> &mut Outlet {
        let at = self.outlets.iter().position(|outlet| outlet.link == link).unwrap_or_else(|| {
            self.outlets.push(Outlet { link, wanted: ChunkSet::EMPTY, sent: ChunkSet::EMPTY });
            self.outlets.len() - 1
        });
        &mut self.outlets[at]
    }

    /// Calls `send` with each chunk that is here and that an outlet still waits for. It goes chunk
    /// by chunk rather than outlet by outlet, so that all stripes start at once.
    pub fn drain_outlets(&mut self, mut send: impl FnMut(LinkId, Chunk)) {
        let owed = self
            .outlets
            .iter()
            .fold(ChunkSet::EMPTY, |owed, outlet| owed | (outlet.wanted - outlet.sent));
        for index in (owed & self.have).iter() {
            let data = match &self.content {
                Content::Chunks(chunks) => chunks[usize::from(index)].clone(),
                Content::Held(body) => body.chunk(index),
                Content::Invalid(_) => return,
            };
            let hash = self.header.chunk_hashes[usize::from(index)];
            for outlet in self
                .outlets
                .iter_mut()
                .filter(|outlet| (outlet.wanted - outlet.sent).contains(index))
            {
                outlet.sent |= ChunkSet::single(index);
                send(
                    outlet.link,
                    Chunk { block: self.header.id(), index, hash, data: data.clone() },
                );
            }
        }
    }
}

#[derive(Debug, Default)]
pub struct Blocks {
    by_id: BTreeMap<BlockId, Block>,
    by_height: BTreeSet<(Height, BlockId)>,
}

impl Blocks {
    pub fn get(&self, id: &BlockId) -> Option<&Block> {
        self.by_id.get(id)
    }

    pub fn get_mut(&mut self, id: &BlockId) -> Option<&mut Block> {
        self.by_id.get_mut(id)
    }

    pub fn insert(&mut self, block: Block) {
        self.by_height.insert((block.header.height, block.header.id()));
        self.by_id.insert(block.header.id(), block);
    }

    pub fn remove(&mut self, id: &BlockId) {
        if let Some(block) = self.by_id.remove(id) {
            self.by_height.remove(&(block.header.height, *id));
        }
    }

    /// The blocks at `height` and above, lowest first.
    pub fn from(&self, height: Height) -> impl DoubleEndedIterator<Item = &Block> {
        self.by_height.range((height, BlockId([0; 32]))..).filter_map(|(_, id)| self.by_id.get(id))
    }

    /// The block at `height` that has a certificate.
    pub fn decided(&self, height: Height) -> Option<&Block> {
        self.from(height)
            .take_while(|block| block.header.height == height)
            .find(|block| block.commit.is_some())
    }

    pub fn forget_link(&mut self, link: LinkId) {
        for block in self.by_id.values_mut() {
            block.outlets.retain(|outlet| outlet.link != link);
            block.holders.retain(|holder| *holder != link);
        }
    }

    /// The blocks that can no longer commit, now that `committed` has. One whose parent is missing
    /// still may: blocks are stored in any order, so a restart can leave gaps.
    pub fn orphaned_by(&self, committed: &Header) -> BTreeSet<BlockId> {
        let mut dead = BTreeSet::new();
        for Block { header, .. } in self.from(committed.height) {
            let is_dead = match header.height.0 - committed.height.0 {
                0 => header.id() != committed.id(),
                1 => header.parent != committed.id(),
                _ => dead.contains(&header.parent),
            };
            if is_dead {
                dead.insert(header.id());
            }
        }
        dead
    }
}
