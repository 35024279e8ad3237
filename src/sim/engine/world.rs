//! The world: its state, the event loop, and each host's consensus shard.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::agenda::Agenda;
use super::application::Application;
use super::host::{Disk, Host, Machine};
use super::links::{End, Packet, Path};
use super::meter::Meter;
use super::payloads::Payloads;
use super::{Committed, Crash, Hooks, HostId, HostSpec, Nanos, Traffic, from_us, nanos};
use super::{ns_per_byte, per_byte};
use crate::chain::{Batch, Bitmap, Genesis, Hash, MockKeys, NodeId, SignedRequest, Signer};
use crate::protocol::state_sync::JoinAction;
use crate::protocol::{
    Action, BodyAction, Event, LinkId, Message, Moment, Now, OperationRefusal, Refusal, Replica,
    Snapshot, StorageAction,
};
use crate::sim::Model;
use crate::topology::{Membership, Plan, scramble};

#[derive(Clone)]
pub struct WorldSpec {
    /// Its validators have mock keys.
    pub genesis: Arc<Genesis>,
    pub hosts: Vec<HostSpec>,
    /// Between every two hosts.
    pub rtt_us: Vec<Vec<u32>>,
    pub model: Model,
    /// Validators that are left out of the proposer schedule, but not of the trees.
    pub not_proposing: Bitmap,
    pub seed: u64,
}

pub struct World<H> {
    pub hooks: H,
    pub(super) genesis: Arc<Genesis>,
    pub(super) model: Model,
    pub(super) not_proposing: Bitmap,
    pub(super) now: Nanos,
    pub(super) rng: fastrand::Rng,
    pub(super) agenda: Agenda<Happening>,
    pub(super) hosts: Vec<Host>,
    /// By sender, then receiver.
    pub(super) paths: Vec<Vec<Path>>,
    /// By link id. The two ends of a link differ in the last bit.
    pub(super) ends: Vec<End>,
    pub(super) meter: Arc<Meter>,
    pub(super) payloads: Payloads,
    pub(super) application: Application,
    /// By the digest of their view. Deriving one is slow, and all hosts would derive the same.
    pub(super) plans: BTreeMap<Hash, Arc<Plan>>,
    pub(super) traffic: Traffic,
    trace: u64,
}

pub(super) enum Happening {
    /// `packet` reaches this end of its link.
    Arrival(LinkId, Packet),
    /// One of this end's bulk flows can take another message.
    FlowReady(LinkId),
    /// Dropped if the host has crashed since.
    Local { host: HostId, incarnation: u32, task: Task },
}

pub(super) enum Task {
    /// The replica handles the first event of its inbox.
    Handle,
    Alarm,
    Deliver(Box<Event>),
    Connect(NodeId),
    RecordsSynced,
    LogSynced,
    Executed,
    /// The process starts again: with the joiner, and after that with the replica.
    Join,
    Resume,
    /// A read of the block log ends.
    Served {
        link: LinkId,
        messages: Vec<Message>,
    },
    Inject {
        to: HostId,
        message: Box<Message>,
    },
}

impl<H: Hooks> World<H> {
    /// All hosts are down, with empty disks.
    pub fn new(spec: WorldSpec, hooks: H) -> Self {
        let WorldSpec { genesis, hosts, rtt_us, model, not_proposing, seed } = spec;
        let membership = Membership::new(&genesis);
        let host = |spec: HostSpec| Host {
            spec,
            id: MockKeys(spec.keys).id(),
            incarnation: 0,
            clock_skew_ms: 0,
            sync: from_us(model.sync_us),
            line_ns_per_byte: ns_per_byte(model.host_mbit_s),
            app_salt: 0,
            former_ids: Vec::new(),
            configured_peers: Vec::new(),
            pruning: None,
            trust: None,
            machine: Machine::new(model.cpus as usize),
            disk: Disk::new(membership.clone()),
            unsynced: Default::default(),
            process: None,
            links: BTreeMap::new(),
        };
        let paths = |row: &Vec<u32>| row.iter().map(|rtt_us| Path::new(*rtt_us, &model)).collect();
        Self {
            hooks,
            genesis,
            model,
            not_proposing,
            now: 0,
            rng: fastrand::Rng::with_seed(seed),
            agenda: Agenda::new(),
            hosts: hosts.into_iter().map(host).collect(),
            paths: rtt_us.iter().map(paths).collect(),
            ends: Vec::new(),
            meter: Arc::new(Meter::new(model)),
            payloads: Payloads::default(),
            application: Application::default(),
            plans: BTreeMap::new(),
            traffic: Traffic::default(),
            trace: 0,
        }
    }

    pub fn now(&self) -> Duration {
        Duration::from_nanos(self.now)
    }

    pub fn host_count(&self) -> usize {
        self.hosts.len()
    }

    pub fn is_up(&self, host: HostId) -> bool {
        self.hosts[host.0].process.is_some()
    }

    pub fn replica(&self, host: HostId) -> Option<&Replica> {
        self.hosts[host.0].process.as_ref()?.core.replica()
    }

    pub fn snapshot(&self, host: HostId) -> Option<Snapshot> {
        self.replica(host).map(Replica::snapshot)
    }

    /// The durable commits, from height 1 on.
    pub fn chain(&self, host: HostId) -> &[Committed] {
        &self.hosts[host.0].disk.chain
    }

    /// Covers when each host handled each event, and every host's last block.
    pub fn digest(&self) -> Hash {
        let tip = |host: &Host| host.disk.chain.last().map(|block| block.header.id());
        Hash::tagged("duet/sim/1", &(self.trace, self.hosts.iter().map(tip).collect::<Vec<_>>()))
    }

    /// A batch unlike any other, of `tx_bytes` in all.
    pub fn new_batch(&mut self, tx_count: u32, tx_bytes: usize) -> Arc<Batch> {
        self.payloads.new_batch(tx_count, tx_bytes)
    }

    /// A client beside `host` uploads `batch`. A host that is down has no room for it.
    pub fn submit(&mut self, host: HostId, batch: Arc<Batch>) -> Result<(), Refusal> {
        let (clock, bytes, model) = (self.clock(host), batch.tx_bytes(), &self.model);
        let Host { process, machine, line_ns_per_byte, .. } = &mut self.hosts[host.0];
        process
            .as_mut()
            .and_then(|process| process.core.replica_mut())
            .ok_or(Refusal::Full { capacity_bytes: 0 })?
            .submit(clock, batch)?;
        let upload = per_byte(model.wire_bytes(bytes), *line_ns_per_byte);
        machine.downlink.bulk.serve(self.now, upload);
        let hashing = per_byte(bytes, model.copy_ns_per_byte + model.tx_hash_ns_per_byte);
        machine.network.serve(self.now, hashing);
        self.run_actions(host);
        Ok(())
    }

    /// An operator beside `host` submits `request`.
    pub fn submit_request(
        &mut self,
        host: HostId,
        request: &SignedRequest,
    ) -> Result<(), OperationRefusal> {
        let clock = self.clock(host);
        let replica = self.hosts[host.0].process.as_mut().and_then(|it| it.core.replica_mut());
        replica.ok_or(OperationRefusal::CatchingUp)?.submit_request(clock, request)?;
        self.run_actions(host);
        Ok(())
    }

    /// As the host's last executed block left it.
    pub fn membership(&self, host: HostId) -> &Membership {
        &self.hosts[host.0].disk.membership
    }

    pub fn run_until(&mut self, until: Duration) {
        let until = nanos(until).max(self.now);
        while let Some((at, happening)) = self.agenda.pop(until) {
            self.now = at;
            match happening {
                Happening::Arrival(link, packet) => self.arrive(link, packet),
                Happening::FlowReady(link) => self.on_flow_ready(link),
                Happening::Local { host, incarnation, task }
                    if self.hosts[host.0].incarnation == incarnation =>
                {
                    self.perform(host, task)
                }
                Happening::Local { .. } => {}
            }
        }
        self.now = until;
    }

    fn perform(&mut self, host: HostId, task: Task) {
        match task {
            Task::Handle => self.handle_next(host),
            Task::Alarm => self.on_alarm(host),
            Task::Deliver(event) => self.deliver(host, self.now, *event),
            Task::Connect(peer) => self.connect(host, peer),
            Task::RecordsSynced => self.on_records_synced(host),
            Task::LogSynced => self.on_log_synced(host),
            Task::Executed => self.on_executed(host),
            Task::Join => self.start_joiner(host, None),
            // A host that cannot start stays down.
            Task::Resume => drop(self.start_replica(host)),
            Task::Served { link, messages } => self.on_served(host, link, messages),
            Task::Inject { to, message } => self.inject(host, to, *message),
        }
    }

    pub(super) fn schedule(&mut self, at: Nanos, host: HostId, task: Task) {
        let incarnation = self.hosts[host.0].incarnation;
        self.agenda.push(at, Happening::Local { host, incarnation, task });
    }

    pub(super) fn clock(&self, host: HostId) -> Now {
        let unix_ms = self.genesis.time_ms + self.now / 1_000_000;
        Now {
            moment: Moment(self.now / 1000),
            unix_ms: unix_ms.saturating_add_signed(self.hosts[host.0].clock_skew_ms),
        }
    }

    /// Queues `event` for the consensus shard. While the inbox holds anything, the agenda holds
    /// exactly one [`Task::Handle`] for it.
    pub(super) fn deliver(&mut self, host: HostId, ready: Nanos, event: Event) {
        let Some(process) = &mut self.hosts[host.0].process else { return };
        process.inbox.push_back((ready, event));
        if process.inbox.len() == 1 {
            self.schedule_handling(host);
        }
    }

    fn schedule_handling(&mut self, host: HostId) {
        let Host { process, machine, .. } = &self.hosts[host.0];
        if let Some((ready, _)) = process.as_ref().and_then(|process| process.inbox.front()) {
            self.schedule(machine.consensus.free_at.max(*ready).max(self.now), host, Task::Handle);
        }
    }

    fn handle_next(&mut self, host: HostId) {
        let (clock, now) = (self.clock(host), self.now());
        let Host { process: Some(process), machine, .. } = &mut self.hosts[host.0] else { return };
        if machine.consensus.free_at > self.now {
            return self.schedule_handling(host);
        }
        let Some((_, event)) = process.inbox.pop_front() else { return };
        let more = !process.inbox.is_empty();
        self.trace = scramble(self.trace ^ self.now, host.0 as u64);
        self.hooks.on_event(now, host, &event);
        process.core.handle(clock, event);
        self.run_actions(host);
        if more {
            self.schedule_handling(host);
        }
    }

    fn on_alarm(&mut self, host: HostId) {
        let moment = self.clock(host).moment;
        let Some(process) = self.hosts[host.0].process.as_mut().filter(|p| p.alarm == self.now)
        else {
            return;
        };
        process.alarm = Nanos::MAX;
        if process.core.next_deadline().is_some_and(|deadline| deadline <= moment) {
            self.deliver(host, self.now, Event::Timeout);
        } else {
            self.set_alarm(host);
        }
    }

    fn set_alarm(&mut self, host: HostId) {
        let Some(process) = &mut self.hosts[host.0].process else { return };
        let Some(deadline) = process.core.next_deadline() else { return };
        let at = deadline.0.saturating_mul(1000).max(self.now);
        if at < process.alarm {
            process.alarm = at;
            self.schedule(at, host, Task::Alarm);
        }
    }

    /// Charges the consensus shard for the last call to the replica, and does what that asked for.
    pub(super) fn run_actions(&mut self, host: HostId) {
        let work = from_us(self.model.event_us) + self.meter.take();
        self.hosts[host.0].machine.consensus.serve(self.now, work);
        while let Host { process: Some(process), machine, .. } = &mut self.hosts[host.0]
            && let Some(action) = process.core.next_action()
        {
            let ready = machine.consensus.serve(self.now, from_us(self.model.action_us));
            if let JoinAction::Common(action) = action {
                self.hooks.on_action(Duration::from_nanos(self.now), host, &action);
                self.act(host, ready, action);
            } else {
                self.act_for_joiner(host, action);
            }
        }
        self.set_alarm(host);
    }

    pub(super) fn act(&mut self, host: HostId, ready: Nanos, action: Action) {
        match action {
            Action::Send { link, message } => self.send(link, ready, message),
            Action::SetPeers(peers) => self.set_peers(host, &peers),
            Action::Disconnect { link, offence } => self.disconnect(link, offence),
            Action::Verify(job) => {
                let event = Box::new(Event::Verified(job.run(&*self.meter)));
                let done = self.hosts[host.0].machine.verification.serve(ready, self.meter.take());
                self.schedule(done, host, Task::Deliver(event));
            }
            Action::Body(BodyAction::Build { ticket, height, batches, .. }) => {
                self.build(host, ready, ticket, height, &batches)
            }
            Action::Body(BodyAction::Assemble { header, .. }) => {
                self.assemble(host, ready, &header)
            }
            Action::Storage(StorageAction::Store { header, body }) => {
                self.store(host, ready, header, body)
            }
            Action::Storage(StorageAction::Record(record)) => self.record(host, ready, record),
            Action::Storage(StorageAction::Commit { header, certificate, body }) => {
                self.commit(host, ready, Committed { header, certificate, body })
            }
            Action::Storage(StorageAction::Serve { link, height, part }) => {
                self.serve(host, link, height, part)
            }
            Action::Storage(StorageAction::ServeSnapshot { link, part }) => {
                self.serve_snapshot(host, link, part)
            }
            Action::Stranded => self.on_stranded(host),
            Action::Halt(_) => self.crash(host, Crash::Kill),
            Action::Dropped { .. } | Action::Notice(_) => {}
        }
    }
}
