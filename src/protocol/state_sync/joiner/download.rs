//! Fetching one snapshot: which pieces are missing, and who has been asked for each.
//!
//! Invariants:
//! - Every piece whose digest is known and that is missing is either queued, or asked of some peer.
//! - A peer is asked for at most [`WINDOW`] pieces at a time.
//! - No peer can hold a piece back: once the queue is empty, others are asked for what it owes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::{OnDisk, Progress};
use crate::chain::Hash;
use crate::protocol::state_sync::{Manifest, PIECE_BYTES, Piece};
use crate::protocol::{LinkId, Moment, Offence};

/// 4 MB, which the smallest queue of a link has room for.
const WINDOW: usize = 16;

/// A peer that owes pieces and sends none for this long loses its requests.
const DELIVERY_TIME: Duration = Duration::from_secs(5);

/// A piece that has been owed for this long may be asked of another peer too.
const OVERDUE: Duration = Duration::from_secs(1);

struct Supplier {
    /// With when each was asked for.
    owed: BTreeMap<u32, Moment>,
    /// When it last sent a piece, or began to owe one.
    active_at: Moment,
}

pub struct Download {
    id: Hash,
    manifest: Arc<Manifest>,
    /// With their digests. A piece comes in here once the piece of the index that lists it has arrived.
    missing: BTreeMap<u32, Hash>,
    queued: BTreeSet<u32>,
    suppliers: BTreeMap<LinkId, Supplier>,
    done_pieces: u32,
}

impl Download {
    pub fn new(manifest: Arc<Manifest>) -> Self {
        let missing: BTreeMap<_, _> = manifest.index_pieces().collect();
        let queued = missing.keys().copied().collect();
        let id = manifest.id();
        Self { id, manifest, missing, queued, suppliers: BTreeMap::new(), done_pieces: 0 }
    }

    pub fn id(&self) -> Hash {
        self.id
    }

    pub fn manifest(&self) -> &Arc<Manifest> {
        &self.manifest
    }

    pub fn is_complete(&self) -> bool {
        self.missing.is_empty()
    }

    pub fn progress(&self) -> Progress {
        let Manifest { height, bytes, .. } = *self.manifest;
        let done_bytes = bytes.min(u64::from(self.done_pieces) * PIECE_BYTES as u64);
        let peers = self.suppliers.values().filter(|it| !it.owed.is_empty()).count();
        Progress::Fetching { height, done_bytes, bytes, peers }
    }

    /// Returns whether the piece is new, and so is to be written.
    pub fn on_piece(
        &mut self,
        link: LinkId,
        piece: &Piece,
        now: Moment,
        on_disk: &mut OnDisk,
    ) -> Result<bool, Offence> {
        let Some(digest) = self.missing.get(&piece.index).filter(|_| piece.snapshot == self.id)
        else {
            return Ok(false);
        };
        let matches = *digest == piece.hash;
        #[cfg(test)]
        let matches = matches || crate::planted::is(crate::planted::Bug::UncheckedPieces);
        if !matches {
            return Err(Offence::BadSnapshot);
        }
        self.missing.remove(&piece.index);
        self.queued.remove(&piece.index);
        self.done_pieces += u32::from(piece.index < self.manifest.data_pieces());
        self.suppliers.entry(link).and_modify(|supplier| supplier.active_at = now);
        for supplier in self.suppliers.values_mut() {
            supplier.owed.remove(&piece.index);
        }
        let place = piece.index as usize;
        on_disk.pieces.resize(on_disk.pieces.len().max(place + 1), Hash([0; 32]));
        on_disk.pieces[place] = piece.hash;
        for (index, digest) in self.manifest.listed_in(piece.index, &piece.data) {
            if on_disk.pieces.get(index as usize) == Some(&digest) {
                self.done_pieces += 1;
            } else {
                self.missing.insert(index, digest);
                self.queued.insert(index);
            }
        }
        Ok(true)
    }

    /// The pieces to ask for now. The peers get them in turn, so that even a few are spread over all.
    pub fn request(&mut self, links: &[LinkId], now: Moment) -> Vec<(LinkId, u32)> {
        let mut requests = Vec::new();
        loop {
            let before = requests.len();
            requests
                .extend(links.iter().filter_map(|link| Some((*link, self.assign(*link, now)?))));
            if requests.len() == before {
                return requests;
            }
        }
    }

    fn assign(&mut self, link: LinkId, now: Moment) -> Option<u32> {
        let fresh = || Supplier { owed: BTreeMap::new(), active_at: now };
        if self.suppliers.entry(link).or_insert_with(fresh).owed.len() >= WINDOW {
            return None;
        }
        let index = self.queued.pop_first().or_else(|| self.overdue(link, now))?;
        let supplier = self.suppliers.get_mut(&link)?;
        if supplier.owed.is_empty() {
            supplier.active_at = now;
        }
        supplier.owed.insert(index, now);
        Some(index)
    }

    /// A piece that only other peers owe, and each for long.
    fn overdue(&self, link: LinkId, now: Moment) -> Option<u32> {
        self.missing.keys().copied().find(|index| {
            self.suppliers.iter().all(|(other, supplier)| {
                supplier.owed.get(index).is_none_or(|at| *other != link && now - *at >= OVERDUE)
            })
        })
    }

    /// Takes the requests from the peers that have stopped answering, and returns those peers.
    pub fn expire(&mut self, now: Moment) -> Vec<LinkId> {
        let is_late = |it: &Supplier| !it.owed.is_empty() && now - it.active_at >= DELIVERY_TIME;
        let late = self.suppliers.iter().filter(|(_, it)| is_late(it)).map(|(link, _)| *link);
        let late: Vec<_> = late.collect();
        late.iter().for_each(|link| self.release(*link));
        late
    }

    pub fn release(&mut self, link: LinkId) {
        for (index, _) in self.suppliers.remove(&link).into_iter().flat_map(|it| it.owed) {
            if !self.suppliers.values().any(|other| other.owed.contains_key(&index)) {
                self.queued.insert(index);
            }
        }
    }
}
