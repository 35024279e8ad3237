//! The joiner's links: what each peer claims to keep, and how it has behaved.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::time::Duration;

use crate::chain::{Bitmap, Height, NodeId};
use crate::protocol::peers::SILENCE_LIMIT;
use crate::protocol::{Control, LinkId, Moment, Offence, Peer, Status};
use crate::topology::{View, scramble};

/// How many more validators are dialled at a time.
const DIALLED_VALIDATORS: usize = 4;

/// How long a peer that has left requests unanswered gets no more.
const REST: Duration = Duration::from_secs(5);

/// Identities are free, so only this many offenders are remembered.
const MAX_OFFENDERS: usize = 4096;

struct Linked {
    id: NodeId,
    heard_at: Moment,
    /// Whether it knows the messages of state sync.
    extended: bool,
    /// The blocks that it claims to keep.
    keeps: Option<RangeInclusive<Height>>,
    rests_until: Moment,
}

pub struct JoinPeers {
    me: NodeId,
    seed: u64,
    links: BTreeMap<LinkId, Linked>,
    offenders: BTreeSet<NodeId>,
    /// Where in its order of the validators the next ones to dial begin.
    next_dialled: usize,
}

/// That of a node that has got to `executed`, and serves no blocks.
pub fn status(executed: Height) -> Control {
    let (committed, earliest) = (executed, executed.next());
    Control::Status(Status {
        nonce: 0,
        committed,
        earliest,
        backlog_bytes: 0,
        silent: Bitmap::default(),
    })
}

impl JoinPeers {
    pub fn new(me: NodeId, seed: u64) -> Self {
        Self { me, seed, links: BTreeMap::new(), offenders: BTreeSet::new(), next_dialled: 0 }
    }

    pub fn insert(&mut self, link: LinkId, id: NodeId, now: Moment) -> Result<(), Offence> {
        if self.offenders.contains(&id) {
            return Err(Offence::BadSnapshot);
        }
        let linked = Linked { id, heard_at: now, extended: false, keeps: None, rests_until: now };
        self.links.insert(link, linked);
        Ok(())
    }

    pub fn remove(&mut self, link: LinkId) {
        self.links.remove(&link);
    }

    pub fn blame(&mut self, link: LinkId, offence: Offence) {
        if offence.earns_back_off() && self.offenders.len() < MAX_OFFENDERS {
            self.offenders.extend(self.links.get(&link).map(|peer| peer.id));
        }
    }

    /// Returns whether the link is up.
    pub fn on_message(&mut self, link: LinkId, now: Moment) -> bool {
        self.links.get_mut(&link).map(|peer| peer.heard_at = now).is_some()
    }

    pub fn on_greeting(&mut self, link: LinkId) {
        self.links.entry(link).and_modify(|peer| peer.extended = true);
    }

    pub fn on_status(&mut self, link: LinkId, status: &Status) {
        self.links.entry(link).and_modify(|it| it.keeps = Some(status.earliest..=status.committed));
    }

    pub fn rest(&mut self, link: LinkId, now: Moment) {
        self.links.entry(link).and_modify(|peer| peer.rests_until = now + REST);
    }

    pub fn has_rested(&self, link: LinkId, now: Moment) -> bool {
        self.links.get(&link).is_some_and(|peer| peer.rests_until <= now)
    }

    pub fn link_of(&self, id: &NodeId) -> Option<LinkId> {
        self.links_where(|peer| peer.id == *id).next()
    }

    pub fn links(&self) -> Vec<LinkId> {
        self.links.keys().copied().collect()
    }

    pub fn silent(&self, now: Moment) -> Vec<LinkId> {
        self.links_where(|peer| now - peer.heard_at > SILENCE_LIMIT).collect()
    }

    /// Those that know the messages of state sync.
    pub fn able(&self) -> impl Iterator<Item = LinkId> {
        self.links_where(|peer| peer.extended)
    }

    /// Those that are able, and claim to keep the block at `height`.
    pub fn keeping(&self, height: Height) -> impl Iterator<Item = LinkId> {
        self.links_where(move |it| it.extended && it.keeps.iter().any(|all| all.contains(&height)))
    }

    /// Whether a peer has got to `height`, and has dropped no block after it.
    pub fn has_blocks_after(&self, height: Height) -> bool {
        let mut claims = self.links.values().flat_map(|peer| &peer.keeps);
        claims.any(|keeps| *keeps.start() <= height.next() && height <= *keeps.end())
    }

    fn links_where(&self, wanted: impl Fn(&Linked) -> bool) -> impl Iterator<Item = LinkId> {
        self.links.iter().filter(move |(_, peer)| wanted(peer)).map(|(link, _)| *link)
    }

    /// The validators of `view`, with the next few as neighbours. Links to earlier ones stay up.
    pub fn dial_more(&mut self, view: &View) -> Vec<Peer> {
        let mut others: Vec<_> = view.iter().filter(|(_, it)| it.entry.id != self.me).collect();
        others.sort_by_key(|(index, _)| scramble(self.seed, index.0.into()));
        let first = self.next_dialled % others.len().max(1);
        others.rotate_left(first);
        self.next_dialled = first + DIALLED_VALIDATORS;
        let peers = others.into_iter().enumerate().map(|(place, (_, member))| Peer {
            id: member.entry.id,
            address: member.entry.address.clone(),
            neighbour: place < DIALLED_VALIDATORS && !self.offenders.contains(&member.entry.id),
            former_ids: Vec::new(),
        });
        peers.collect()
    }
}
