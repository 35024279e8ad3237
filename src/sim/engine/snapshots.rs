//! A host's retention and its snapshots: making, serving and falsifying them.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use super::host::Disk;
use super::{Hooks, HostId, World};
use crate::chain::{AppHash, Hash, Header, Height};
use crate::protocol::state_sync::{
    Anchor, Manifest, OnDisk, PIECE_BYTES, Piece, SnapshotMessage, SnapshotPart, Trust,
};
use crate::protocol::{Event, LinkId, Message};

const KEPT: usize = 2;

/// These come before the state, so that a snapshot is fetched from several peers.
pub const PADDING_PIECES: u32 = 5;

static PADDING: LazyLock<(Hash, Bytes)> = LazyLock::new(|| hashed(vec![0; PIECE_BYTES]));

#[derive(Clone, Copy, Debug)]
pub struct Pruning {
    pub retain_blocks: u64,
    pub snapshot_blocks: u64,
    pub lie: Option<Lie>,
}

/// All hosts that lie tell the same one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lie {
    /// It makes snapshots of a state that never was, and vouches for them.
    FalseState,
    /// It offers the true snapshots, and serves pieces of the false ones.
    FalsePieces,
}

/// What a snapshot holds.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct SnapshotState {
    pub last: Arc<Header>,
    /// After each of the last `execution_lag` heights.
    pub app_hashes: Vec<AppHash>,
    pub membership: Vec<u8>,
}

pub struct MockSnapshot {
    pub manifest: Arc<Manifest>,
    pub pieces: BTreeMap<u32, (Hash, Bytes)>,
}

/// The part of a disk that state sync adds.
#[derive(Default)]
pub struct SnapshotFiles {
    /// The host has no block up to this height. Its chain still lists them, for the checkers.
    pub dropped: Height,
    pub held: Vec<MockSnapshot>,
    /// Of a join that is under way.
    pub notes: OnDisk,
    pub fetched: BTreeMap<u32, (Hash, Bytes)>,
    pub joined_by: Option<Trust>,
}

fn hashed(data: Vec<u8>) -> (Hash, Bytes) {
    (Hash::of(&data), data.into())
}

impl MockSnapshot {
    fn of(state: &SnapshotState) -> Option<Self> {
        let last = hashed(borsh::to_vec(state).ok().filter(|it| it.len() <= PIECE_BYTES)?);
        let bytes = PADDING_PIECES as usize * PIECE_BYTES + last.1.len();
        let mut pieces = vec![PADDING.clone(); PADDING_PIECES as usize];
        pieces.push(last);
        let digests: Vec<_> = pieces.iter().map(|(digest, _)| *digest).collect();
        let (manifest, index) =
            Manifest::new(state.last.height, state.last.time_ms, bytes as u64, &digests);
        pieces.push(hashed(index));
        Some(Self { manifest: Arc::new(manifest), pieces: (0..).zip(pieces).collect() })
    }

    fn told(state: SnapshotState, lie: Option<Lie>) -> Option<Self> {
        let mut forged = state.clone();
        forged.app_hashes.last_mut()?.iter_mut().for_each(|byte| *byte ^= 1);
        match lie {
            None => Self::of(&state),
            Some(Lie::FalseState) => Self::of(&forged),
            Some(Lie::FalsePieces) => {
                Some(Self { manifest: Self::of(&state)?.manifest, ..Self::of(&forged)? })
            }
        }
    }
}

impl<H: Hooks> World<H> {
    /// From now on, `host` drops old blocks and makes snapshots.
    pub fn set_pruning(&mut self, host: HostId, pruning: Pruning) {
        self.hosts[host.0].pruning = Some(pruning);
    }

    /// The first height that `host` can serve.
    pub fn earliest(&self, host: HostId) -> Height {
        self.hosts[host.0].disk.snapshots.dropped.next()
    }

    /// `host` has just executed `last`.
    pub(super) fn prune(&mut self, host: HostId, last: &Arc<Header>) {
        let Some(pruning) = self.hosts[host.0].pruning else { return };
        let lag = self.genesis.params.consensus.execution_lag as usize;
        let Disk { snapshots, app_hashes, membership, .. } = &mut self.hosts[host.0].disk;
        snapshots.dropped = snapshots.dropped.max(last.height.minus(pruning.retain_blocks));
        if last.height.0.is_multiple_of(pruning.snapshot_blocks) {
            let state = SnapshotState {
                last: Arc::clone(last),
                app_hashes: app_hashes[app_hashes.len().saturating_sub(lag)..].to_vec(),
                membership: membership.to_bytes(),
            };
            snapshots.held.extend(MockSnapshot::told(state, pruning.lie));
            snapshots.held.drain(..snapshots.held.len().saturating_sub(KEPT));
            self.announce_snapshots(host);
        }
        self.deliver(host, self.now, Event::Pruned { earliest: self.earliest(host) });
    }

    pub(super) fn announce_snapshots(&mut self, host: HostId) {
        let held = self.hosts[host.0].disk.snapshots.held.iter();
        let manifests: Vec<_> = held.map(|it| Arc::clone(&it.manifest)).collect();
        if !manifests.is_empty() {
            self.deliver(host, self.now, Event::Snapshots(manifests));
        }
    }

    pub(super) fn serve_snapshot(&mut self, host: HostId, link: LinkId, part: SnapshotPart) {
        if let Some(message) = self.read_snapshot(host, part) {
            let read = self.disk_time(message.frame_bytes());
            let done = self.hosts[host.0].machine.disk.bulk.serve(self.now, read);
            self.send(link, done, message);
        }
    }

    fn read_snapshot(&self, host: HostId, part: SnapshotPart) -> Option<Message> {
        let disk = &self.hosts[host.0].disk;
        match part {
            SnapshotPart::Anchor(height) => {
                let kept = Some(height).filter(|_| height >= self.earliest(host))?;
                let header = Arc::clone(&disk.chain.get(kept.0 as usize - 1)?.header);
                let view = Arc::new(self.plans.get(&header.view)?.view().clone());
                Some(SnapshotMessage::Anchor(Arc::new(Anchor { header, view })).into())
            }
            SnapshotPart::Piece { snapshot, index } => {
                let held = disk.snapshots.held.iter().find(|it| it.manifest.id() == snapshot)?;
                let (hash, data) = held.pieces.get(&index)?.clone();
                Some(Message::Piece(Piece { snapshot, index, hash, data }))
            }
        }
    }
}
