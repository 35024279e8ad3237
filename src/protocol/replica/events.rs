//! Which components hear each of the driver's events, and each timer.

use super::Replica;
use crate::chain::NodeId;
use crate::protocol::budget::work_budget;
use crate::protocol::consensus::Timer;
use crate::protocol::diagnosis::Witnesses;
use crate::protocol::outbox::{Signal, Wake};
use crate::protocol::peers::STATUS_PERIOD;
use crate::protocol::{Control, Event, Executed, LinkId, Status};

impl Replica {
    pub(super) fn on_event(&mut self, event: Event) {
        let Self { cx, out, .. } = self;
        match event {
            Event::Timeout => {
                while let Some(wake) = self.out.timers.take_due(self.cx.now()) {
                    self.on_wake(wake);
                    self.drain();
                }
            }
            Event::LinkUp { link, peer } => self.on_link_up(link, peer),
            Event::LinkDown(link) => self.on_link_down(link),
            Event::Received { link, message } => self.on_received(link, message),
            Event::Departed { link, waited } => self.capacity.on_departure(link, waited),
            Event::Verified(verdict) => {
                if let Some(header) = &verdict.header {
                    self.sync.on_verified(cx, header.height, out);
                }
                self.votes.on_verdict(cx, verdict, out);
            }
            Event::Built { ticket, body } => self.proposer.on_built(ticket, body, out),
            Event::Assembled { block, body } => cx.blocks.on_assembled(&cx.chain, block, body, out),
            Event::Refused(block) => cx.blocks.on_refused(block, out),
            Event::BlockStored(block) => {
                if let Some(whole_at) = self.disseminator.whole_at(block) {
                    self.capacity.on_disk_wait(cx, cx.now() - whole_at);
                }
                cx.blocks.on_stored(block, out)
            }
            Event::VoteLogSynced { count } => self.signing.on_vote_log_synced(count, out),
            Event::Executed(executed) => self.on_executed(executed),
            Event::Served { link, bytes } => self.server.on_served(cx, link, bytes, out),
            Event::Pruned { earliest } => cx.chain.on_pruned(earliest),
            Event::Withdrawn(batch) => self.transactions.withdraw(batch),
            Event::Accepted(tx) => self.transactions.on_accepted(tx, out),
            Event::Evicted(refused) => self.transactions.on_evicted(refused, out),
            Event::Limits(limits) => self.transactions.on_limits(limits),
            Event::Snapshots(manifests) => self.snapshots.on_snapshots(manifests),
        }
    }

    fn on_wake(&mut self, wake: Wake) {
        let Self { cx, out, votes, disseminator, .. } = self;
        match wake {
            Wake::Round { instance, round, timer } => {
                if timer == Timer::Tree {
                    disseminator.on_tree_timer(cx, votes, instance, round, out);
                }
                self.timeouts.on_expired(instance, round, timer, out);
            }
            Wake::ProposalOverdue => self.skip_overdue_proposal(),
            Wake::Seal => out.signal(Signal::TransactionsReady),
            Wake::Propose => out.signal(Signal::ProposerReady),
            Wake::FlushVotes => self.vote_router.flush(out),
            Wake::Stall => votes.on_stall(
                cx,
                self.transactions.demand(),
                |it| disseminator.lacks_chunks(it),
                out,
            ),
            Wake::Repair => self.fetch_and_serve(),
            Wake::Reroute => self.vote_router.reroute(cx, out),
            Wake::Status => self.on_tick(),
            Wake::Pieces => self.pieces.serve(cx, self.transactions.has_backlog(cx), out),
        }
    }

    fn fetch_and_serve(&mut self) {
        self.disseminator.repair(&self.cx, &self.votes, &mut self.out);
        self.sync.request_commits(&self.cx, &mut self.out);
        self.server.serve_queued(&self.cx, &mut self.out);
    }

    /// The periodic work, twice a second.
    fn on_tick(&mut self) {
        self.cx.peers.disconnect_silent(self.cx.now(), &mut self.out);
        self.drain();
        if cfg!(debug_assertions) {
            self.assert_invariants();
        }
        self.sync.on_tick(&self.cx);
        self.send_status(&self.cx.peers.links_where(|_| true));
        let Self { cx, out, votes, operations, .. } = self;
        let silent = votes.attendance().silent();
        votes.on_tick(&cx.chain, out);
        self.vote_router.on_tick(cx, &silent, out);
        self.timeouts.on_tick(&cx.chain, &silent);
        let congestion = self.capacity.on_tick(cx, out);
        cx.pace.on_usual_wait(congestion.inbound);
        self.disseminator.on_tick(cx, votes, &silent, congestion);
        self.complaints.on_tick(cx.now());
        let (overloaded, late_relays) =
            (self.capacity.is_overloaded(cx), self.disseminator.late_relays(cx));
        if let Some(complaint) = self.complaints.poll(cx, overloaded, late_relays) {
            self.complaints.accept(
                cx,
                None,
                self.signing.sign_complaint(&cx.chain, complaint),
                out,
            );
        }
        self.monitor.on_tick(cx, Witnesses { signing: &self.signing, sync: &self.sync, votes });
        self.transactions.on_tick(cx, out);
        operations.on_tick(cx, out);
        self.snapshots.on_tick(cx, &self.signing, out);
        self.stranding.on_tick(cx, &self.signing, out);
        if let Some(report) = self.latency.poll(cx, operations, &self.sync) {
            // If it is refused, the next look finds the same changes.
            let _ = operations.submit(cx, &self.signing.sign_request(&cx.chain, report), None, out);
        }
        cx.blocks.evict_executed(&cx.chain, out);
        out.signal(Signal::Tick);
        out.wake_after(Wake::Status, cx.now(), STATUS_PERIOD);
        self.fetch_and_serve();
    }

    pub(super) fn send_status(&mut self, links: &[LinkId]) {
        let Self { cx, out, .. } = self;
        let status = Status {
            nonce: 0,
            committed: cx.chain.committed(),
            earliest: cx.chain.earliest(),
            backlog_bytes: u32::try_from(self.transactions.waiting_bytes()).unwrap_or(u32::MAX),
            silent: self.votes.attendance().silent(),
        };
        cx.peers.send_status(links, &status, cx.chain.now(), out);
    }

    fn on_link_up(&mut self, link: LinkId, id: NodeId) {
        if let Some(older) = self.cx.peers.link_of(&id) {
            self.on_link_down(older);
        }
        self.cx.peers.insert(&self.cx.chain, link, id);
        self.work_budgets.on_link_up(link, &id, work_budget());
        self.server.on_link_up(link, &id);
        self.sync.on_link_up(link, &id);
        self.transactions.on_link_up(link, &id);
        self.send_status(&[link]);
        self.out.send(link, Control::GREETING);
        if self.cx.peers.index(link).is_some() {
            self.out.signal(Signal::ValidatorLinked(link));
        }
    }

    pub(super) fn on_link_down(&mut self, link: LinkId) {
        let Some(peer) = self.cx.peers.remove(link) else { return };
        self.work_budgets.on_link_down(link, &peer);
        self.server.on_link_down(link, &peer);
        self.transactions.on_link_down(link, &peer);
        self.sync.on_link_down(link, &peer);
        self.snapshots.on_link_down(link);
        self.pieces.on_link_down(link);
        self.stranding.on_link_down(link);
        self.votes.on_link_down(link);
        self.disseminator.on_link_down(&self.cx, link, &mut self.out);
        self.vote_router.on_link_down(&self.cx, link, &mut self.out);
    }

    fn on_executed(&mut self, executed: Executed) {
        if self.cx.chain.on_executed(executed) {
            self.on_new_view();
        }
        self.operations.on_executed(&self.cx.chain);
        self.cx.blocks.evict_executed(&self.cx.chain, &mut self.out);
        self.recall_votes();
        self.out.signal(Signal::HorizonAdvanced);
    }

    /// A view has been decided, or has come into force.
    pub(super) fn on_new_view(&mut self) {
        let Self { cx, out, .. } = self;
        cx.peers.on_new_view(&cx.chain, out);
        self.work_budgets.on_new_view(&cx.chain);
        self.server.on_new_view(&cx.chain);
        self.sync.on_new_view(&cx.chain);
        self.transactions.on_new_view(&cx.chain, out);
        self.parked.make_room_for(cx.chain.coming_limits(u32::max).max_block_bytes as usize);
        self.votes.on_new_view(&cx.chain);
        self.vote_router.on_new_view(cx, out);
    }
}
