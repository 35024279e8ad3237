//! A host's bodies, logs and application.

use std::sync::Arc;

use super::host::{Disk, Host, LogEntry};
use super::world::Task;
use super::{Committed, Hooks, HostId, Nanos, World, from_us, ns_per_byte, per_byte};
use crate::chain::{BODY_ALIGNMENT, Batch, Body, Hash, Header, Height, MockVerifier, Record};
use crate::protocol::{Chunk, Control, Event, Executed, LinkId, Message, Part, Recovered};
use crate::store::WRITE_PIECE_BYTES;
use crate::topology::{Plan, View};

impl<H: Hooks> World<H> {
    pub(super) fn build(
        &mut self,
        host: HostId,
        ready: Nanos,
        ticket: u64,
        height: Height,
        batches: &[Arc<Batch>],
    ) {
        let body = self.payloads.build(batches);
        // The transactions are gathered, archived, and hashed in chunks.
        let cost = 2.0 * self.model.copy_ns_per_byte + self.model.hash_ns_per_byte;
        let done = self.hosts[host.0]
            .machine
            .bodies
            .of(height.0)
            .serve(ready, per_byte(body.tx_bytes(), cost));
        self.schedule(done, host, Task::Deliver(Box::new(Event::Built { ticket, body })));
    }

    pub(super) fn assemble(&mut self, host: HostId, ready: Nanos, header: &Header) {
        let cost = self.model.copy_ns_per_byte + self.model.tx_hash_ns_per_byte;
        let work = per_byte(header.body_bytes as usize, cost);
        let done = self.hosts[host.0].machine.bodies.of(header.height.0).serve(ready, work);
        let (block, strict) = (header.id(), self.genesis.params.consensus.strict_abci);
        let body = self.payloads.assemble(header);
        if strict && body.is_some() && !self.application.accepts(block) {
            self.schedule(done, host, Task::Deliver(Box::new(Event::Refused(block))));
        }
        let event = Event::Assembled { block, body };
        self.schedule(done, host, Task::Deliver(Box::new(event)));
    }

    /// Every write takes whole pages, and one for whatever stands before the body.
    pub(super) fn disk_time(&self, body_bytes: usize) -> Nanos {
        let bytes = body_bytes.next_multiple_of(BODY_ALIGNMENT) + BODY_ALIGNMENT;
        per_byte(bytes, ns_per_byte(self.model.disk_mbit_s))
    }

    pub(super) fn record(&mut self, host: HostId, ready: Nanos, record: Record) {
        self.hosts[host.0].unsynced.records.push(record);
        self.sync_records(host, ready);
    }

    /// Records that come during a sync share the next one.
    fn sync_records(&mut self, host: HostId, ready: Nanos) {
        let (write, piece) = (self.disk_time(0), self.disk_time(WRITE_PIECE_BYTES));
        let Host { unsynced, machine, sync, .. } = &mut self.hosts[host.0];
        if unsynced.syncing == 0 && !unsynced.records.is_empty() {
            unsynced.syncing = unsynced.records.len();
            let done = machine.disk.serve_urgently(ready, write, piece) + *sync;
            self.schedule(done, host, Task::RecordsSynced);
        }
    }

    pub(super) fn on_records_synced(&mut self, host: HostId) {
        let Host { unsynced, disk, .. } = &mut self.hosts[host.0];
        let count = std::mem::take(&mut unsynced.syncing);
        disk.records.extend(unsynced.records.drain(..count));
        self.deliver(host, self.now, Event::VoteLogSynced { count });
        self.sync_records(host, self.now);
    }

    pub(super) fn store(
        &mut self,
        host: HostId,
        ready: Nanos,
        header: Arc<Header>,
        body: Arc<Body>,
    ) {
        let write = self.disk_time(header.body_bytes as usize);
        self.append(host, ready, write, LogEntry::Block(header, body));
    }

    pub(super) fn commit(&mut self, host: HostId, ready: Nanos, committed: Committed) {
        self.append(host, ready, self.disk_time(0), LogEntry::Commit(committed));
    }

    /// The block log becomes durable in order, so a commit waits for the blocks before it.
    fn append(&mut self, host: HostId, ready: Nanos, write: Nanos, entry: LogEntry) {
        let Host { unsynced, machine, sync, .. } = &mut self.hosts[host.0];
        let done = (machine.disk.bulk.serve(ready, write) + *sync).max(unsynced.log_synced_at);
        unsynced.log_synced_at = done;
        unsynced.log.push_back(entry);
        self.schedule(done, host, Task::LogSynced);
    }

    pub(super) fn on_log_synced(&mut self, host: HostId) {
        let Some(entry) = self.hosts[host.0].unsynced.log.pop_front() else { return };
        match &entry {
            LogEntry::Block(header, _) => {
                self.deliver(host, self.now, Event::BlockStored(header.id()))
            }
            LogEntry::Commit(Committed { header, .. }) => {
                let work = from_us(self.model.execute_us_per_tx * f64::from(header.tx_count));
                let done = self.hosts[host.0].machine.execution.serve(self.now, work);
                self.schedule(done, host, Task::Executed);
                let state_bytes = self.model.state_bytes_per_tx * f64::from(header.tx_count);
                let write = per_byte(state_bytes as usize, ns_per_byte(self.model.disk_mbit_s));
                self.hosts[host.0].machine.disk.bulk.serve(self.now, write);
            }
        }
        self.hosts[host.0].disk.append(entry);
    }

    pub(super) fn on_executed(&mut self, host: HostId) {
        if let Some(executed) = self.execute_next(host) {
            self.deliver(host, self.now, Event::Executed(executed));
        }
    }

    /// The application's state is a digest of all batches so far.
    fn execute_next(&mut self, host: HostId) -> Option<Executed> {
        let Host { disk, app_salt, .. } = &mut self.hosts[host.0];
        let block = disk.chain.get(disk.executed().0 as usize)?.clone();
        let state = (disk.app_hashes.last(), block.body.batch_ids(), *app_salt);
        let app_hash = Hash::tagged("stand-in application", &state).0.to_vec();
        disk.app_hashes.push(app_hash.clone());
        disk.membership.begin_block(&block.header, &MockVerifier);
        let view = disk.membership.end_block(&self.application.updates_in(&block.body));
        let membership = Arc::new(disk.membership.clone());
        let plan = view.map(|view| self.plan_of(&view));
        let executed = Executed { height: block.header.height, app_hash, plan, membership };
        self.hooks.on_executed(self.now(), host, &block, &executed);
        self.prune(host, &block.header);
        Some(executed)
    }

    fn plan_of(&mut self, view: &View) -> Arc<Plan> {
        let derive = || {
            let plan = Plan::derive(view.clone(), &self.genesis.params.topology);
            Arc::new(plan.without_proposers(&self.not_proposing))
        };
        Arc::clone(self.plans.entry(view.hash()).or_insert_with(derive))
    }

    /// Executes what is committed, and reads back the rest.
    pub(super) fn recover(&mut self, host: HostId) -> Recovered {
        while self.execute_next(host).is_some() {}
        let membership = self.hosts[host.0].disk.membership.clone();
        let executed = self.hosts[host.0].disk.executed();
        let plans = membership
            .views_from(executed)
            .map(|(from, view)| (from, self.plan_of(view)))
            .collect();
        let Disk { records, blocks, chain, app_hashes, .. } = &self.hosts[host.0].disk;
        let hashes =
            app_hashes.iter().enumerate().map(|(at, hash)| (Height(at as u64), hash.clone()));
        Recovered {
            last: chain.last().map(|block| Arc::clone(&block.header)),
            earliest: self.earliest(host),
            app_hashes: hashes
                .rev()
                .take(self.genesis.params.consensus.execution_lag as usize)
                .collect(),
            plans,
            membership: Some(Arc::new(membership)),
            records: records.clone(),
            forgotten_to: Height(0),
            blocks: blocks.values().cloned().collect(),
        }
    }

    pub(super) fn serve(&mut self, host: HostId, link: LinkId, height: Height, part: Part) {
        let block = height.0.checked_sub(1).and_then(|at| self.chain(host).get(at as usize));
        let block = block.filter(|_| height >= self.earliest(host));
        let messages = block.map_or_else(Vec::new, |block| messages_of(block, part));
        let read = self.disk_time(messages.iter().map(Message::frame_bytes).sum());
        let done = self.hosts[host.0].machine.disk.bulk.serve(self.now, read);
        self.schedule(done, host, Task::Served { link, messages });
    }

    pub(super) fn on_served(&mut self, host: HostId, link: LinkId, messages: Vec<Message>) {
        let bytes = messages.iter().map(Message::frame_bytes).sum();
        for message in messages {
            self.send(link, self.now, message);
        }
        self.deliver(host, self.now, Event::Served { link, bytes });
    }
}

fn messages_of(Committed { header, certificate, body }: &Committed, part: Part) -> Vec<Message> {
    match part {
        Part::Commit => {
            let (header, certificate) = (Arc::clone(header), certificate.certificate());
            vec![Control::Commit { header, certificate }.into()]
        }
        Part::Chunks { block, chunks } if block == header.id() => {
            let chunk = |index: u8| {
                let hash = header.chunk_hashes[usize::from(index)];
                Message::Chunk(Chunk { block, index, hash, data: body.chunk(index) })
            };
            (chunks & header.all_chunks()).iter().map(chunk).collect()
        }
        Part::Chunks { .. } => Vec::new(),
    }
}
