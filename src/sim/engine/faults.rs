//! Starting hosts, and injecting faults into them and into the network.

use std::sync::Arc;
use std::time::Duration;

use super::core::Core;
use super::host::{Disk, Process};
use super::meter::MeteredKeys;
use super::{Hooks, HostId, Nanos, World, nanos, ns_per_byte};
use crate::chain::{MockKeys, Signer};
use crate::protocol::{LinkId, RecoveryError, Replica, Setup};
use crate::topology::Membership;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Crash {
    /// The process dies. Its peers see their links close, and what it had written reaches the disk.
    Kill,
    /// Its peers hear nothing more, and what was not synced is lost.
    PowerCut,
    /// A power cut, after which the disk is empty.
    DiskLoss,
}

impl<H: Hooks> World<H> {
    /// Starts `host` from what its disk holds, unless it is up.
    pub fn start(&mut self, host: HostId) -> Result<(), RecoveryError> {
        match self.pending_trust(host) {
            None => self.start_replica(host)?,
            trust => self.start_joiner(host, trust),
        }
        Ok(())
    }

    pub(super) fn start_replica(&mut self, host: HostId) -> Result<(), RecoveryError> {
        if self.is_up(host) {
            return Ok(());
        }
        let (spec, id, meter) = (self.hosts[host.0].spec, self.hosts[host.0].id, &self.meter);
        let setup = Setup {
            genesis: Arc::clone(&self.genesis),
            signer: Arc::new(MeteredKeys { keys: MockKeys(spec.keys), id, meter: meter.clone() }),
            verifier: meter.clone(),
            limits: spec.limits,
            seed: self.rng.u64(..),
        };
        let replica = Replica::new(setup, self.recover(host), self.clock(host))?;
        self.launch(host, Core::Replica(Box::new(replica)));
        self.announce_snapshots(host);
        Ok(())
    }

    pub(super) fn launch(&mut self, host: HostId, core: Core) {
        self.hosts[host.0].process = Some(Process {
            core,
            inbox: Default::default(),
            alarm: Nanos::MAX,
            neighbours: Default::default(),
            dialling: Default::default(),
            banned_until: Default::default(),
        });
        self.run_actions(host);
    }

    pub fn crash(&mut self, id: HostId, crash: Crash) {
        let host = &mut self.hosts[id.0];
        (host.process, host.incarnation) = (None, host.incarnation + 1);
        host.machine.abandon(self.now);
        let unsynced = std::mem::take(&mut host.unsynced);
        match crash {
            Crash::Kill => {
                host.disk.records.extend(unsynced.records);
                unsynced.log.into_iter().for_each(|entry| host.disk.append(entry));
            }
            Crash::PowerCut => {}
            Crash::DiskLoss => host.disk = Disk::new(Membership::new(&self.genesis)),
        }
        for (_, link) in std::mem::take(&mut host.links).into_values() {
            if self.close(link) && crash == Crash::Kill {
                self.send_close(link);
            }
        }
    }

    /// Kills `host`, which will start again with other keys and the same disk.
    pub fn replace_keys(&mut self, host: HostId, keys: u64) {
        self.crash(host, Crash::Kill);
        let host = &mut self.hosts[host.0];
        host.former_ids.push(host.id);
        (host.spec.keys, host.id) = (keys, MockKeys(keys).id());
    }

    /// Freezes all shards of `host`. Its clocks run on, and its peers' messages wait.
    pub fn pause(&mut self, host: HostId, span: Duration) {
        for shard in self.hosts[host.0].machine.shards() {
            shard.free_at = shard.free_at.max(self.now + nanos(span));
        }
    }

    /// Sets the error of the clock that gives blocks their times.
    pub fn set_clock_skew_ms(&mut self, host: HostId, skew_ms: i64) {
        self.hosts[host.0].clock_skew_ms = skew_ms;
    }

    pub fn set_host_mbit_s(&mut self, host: HostId, mbit_s: f64) {
        self.hosts[host.0].line_ns_per_byte = ns_per_byte(mbit_s);
    }

    pub fn set_sync_latency(&mut self, host: HostId, latency: Duration) {
        self.hosts[host.0].sync = nanos(latency);
    }

    /// From now on, the application of `host` computes other hashes than everybody else's.
    pub fn diverge(&mut self, host: HostId) {
        self.hosts[host.0].app_salt = 1;
    }

    /// While a path is blocked, no link opens over it. What is sent on an open one arrives when the
    /// path clears, as TCP would send it again, if the link lives that long.
    pub fn set_blocked(&mut self, from: HostId, to: HostId, blocked: bool) {
        self.paths[from.0][to.0].blocked = blocked;
        if let Some(link) = self.link_between(to, from).filter(|_| !blocked) {
            for packet in std::mem::take(&mut self.end(link).held) {
                self.arrive(link, packet);
            }
        }
    }

    pub fn set_extra_delay(&mut self, from: HostId, to: HostId, delay: Duration) {
        self.paths[from.0][to.0].extra_delay = nanos(delay);
    }

    /// Both ends lose the link at once, and all that was on its way.
    pub fn reset_link(&mut self, a: HostId, b: HostId) {
        let links: [Option<LinkId>; 2] = [self.link_between(a, b), self.link_between(b, a)];
        links.into_iter().flatten().for_each(|link| self.lose(link));
    }
}
