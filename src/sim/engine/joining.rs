//! A host that runs the joiner, and then restores the snapshot that it has fetched.

use std::sync::Arc;

use super::core::Core;
use super::snapshots::{MockSnapshot, PADDING_PIECES, SnapshotFiles, SnapshotState};
use super::world::Task;
use super::{Crash, Hooks, HostId, World};
use crate::chain::{AppHash, Hash, Height};
use crate::protocol::state_sync::{
    Ending, JoinAction, JoinSetup, Joiner, Manifest, OnDisk, Progress, Trust,
};
use crate::topology::Membership;

impl<H: Hooks> World<H> {
    /// For the next starts of `host`.
    pub fn set_trust(&mut self, host: HostId, trust: Trust) {
        self.hosts[host.0].trust = Some(trust);
    }

    /// `None` unless `host` is joining.
    pub fn join_progress(&self, host: HostId) -> Option<Progress> {
        match &self.hosts[host.0].process.as_ref()?.core {
            Core::Joiner(joiner) => Some(joiner.progress()),
            Core::Replica(_) => None,
        }
    }

    /// The trusted block, if `host` has yet to join by it.
    pub(super) fn pending_trust(&self, host: HostId) -> Option<Trust> {
        let (trust, disk) = (self.hosts[host.0].trust, &self.hosts[host.0].disk);
        trust.filter(|it| {
            Height(disk.chain.len() as u64) < it.height && disk.snapshots.joined_by != trust
        })
    }

    pub(super) fn on_stranded(&mut self, host: HostId) {
        self.crash(host, Crash::Kill);
        self.schedule(self.now, host, Task::Join);
    }

    pub(super) fn start_joiner(&mut self, host: HostId, trust: Option<Trust>) {
        if self.is_up(host) {
            return;
        }
        drop(self.recover(host));
        let (seed, at) = (self.rng.u64(..), &self.hosts[host.0]);
        let SnapshotFiles { notes, fetched, .. } = &at.disk.snapshots;
        let places = 0..fetched.last_key_value().map_or(0, |(index, _)| index + 1);
        let pieces = places.map(|index| fetched.get(&index).map_or(Hash([0; 32]), |it| it.0));
        let setup = JoinSetup {
            genesis: Arc::clone(&self.genesis),
            verifier: self.meter.clone(),
            id: at.id,
            executed: at.disk.executed(),
            view: Arc::new(at.disk.membership.latest_view().clone()),
            trust,
            trust_period_s: at.spec.limits.trust_period_s,
            on_disk: OnDisk { pieces: pieces.collect(), ..notes.clone() },
            seed,
        };
        self.launch(host, Core::Joiner(Box::new(Joiner::new(setup, self.clock(host)))));
    }

    pub(super) fn act_for_joiner(&mut self, host: HostId, action: JoinAction) {
        let files = &mut self.hosts[host.0].disk.snapshots;
        match action {
            JoinAction::Common(action) => self.act(host, self.now, action),
            JoinAction::KeepAnchor(anchor) => files.notes.anchor = Some(anchor),
            JoinAction::Begin(manifest) => files.notes.snapshot = Some(manifest.id()),
            JoinAction::Write { index, data } => {
                drop(files.fetched.insert(index, (Hash::of(&data), data)))
            }
            JoinAction::End(ending) => {
                self.crash(host, Crash::Kill);
                let goes_on = match ending {
                    Ending::Fetched(manifest) => self.restore(host, manifest).is_some(),
                    Ending::GaveUp => true,
                    Ending::Expired { .. } => false,
                };
                if goes_on {
                    self.schedule(self.now, host, Task::Resume);
                }
            }
        }
    }

    /// `None` if the snapshot cannot be read, which leaves the host down.
    fn restore(&mut self, host: HostId, manifest: Arc<Manifest>) -> Option<()> {
        let (trust, height) = (self.pending_trust(host), manifest.height);
        let files = std::mem::take(&mut self.hosts[host.0].disk.snapshots);
        let state: SnapshotState =
            borsh::from_slice(&files.fetched.get(&PADDING_PIECES)?.1).ok()?;
        let membership = Membership::from_bytes(&state.membership).ok()?;
        self.hooks.on_restored(self.now(), host, &state);
        let mut chain =
            self.hosts.iter().find_map(|it| it.disk.chain.get(..height.0 as usize))?.to_vec();
        chain.last_mut()?.header = state.last;
        let disk = &mut self.hosts[host.0].disk;
        disk.app_hashes =
            vec![AppHash::new(); (chain.len() + 1).checked_sub(state.app_hashes.len())?];
        disk.app_hashes.extend(state.app_hashes);
        (disk.chain, disk.membership) = (chain, membership);
        disk.blocks.clear();
        disk.snapshots = SnapshotFiles {
            dropped: height,
            held: vec![MockSnapshot { manifest, pieces: files.fetched }],
            joined_by: trust.or(files.joined_by),
            ..SnapshotFiles::default()
        };
        Some(())
    }
}
