//! The text of `/metrics`: every metric's name and meaning, in one place.

use std::sync::atomic::AtomicU64;

use prometheus_client::encoding::prometheus_text;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::{Metric, Registry};

use super::{Metrics, process};
use crate::node::handle::{Handle, Parts};
use crate::node::health::{Health, Kind};
use crate::node::link::{Link, Network};
use crate::protocol::{Lane, Snapshot};

const LANES: [(&str, Lane); 2] = [("control", Lane::Control), ("bulk", Lane::Bulk)];

type Labelled<M> = Family<[(&'static str, String); 1], M>;

#[derive(Default)]
struct Page(Registry);

impl Page {
    fn add(&mut self, name: &str, help: &str, metric: &(impl Metric + Clone)) {
        self.0.register(name, help, metric.clone());
    }

    fn gauge(&mut self, name: &str, help: &str, value: u64) {
        self.0.register(name, help, ConstGauge::new(value as i64));
    }

    fn counter(&mut self, name: &str, help: &str, value: u64) {
        self.0.register(name, help, ConstCounter::new(value));
    }

    fn gauges(&mut self, name: &str, help: &str, label: &'static str, values: &[(&str, usize)]) {
        let family = Labelled::<Gauge>::default();
        for (key, value) in values {
            family.get_or_create(&[(label, (*key).into())]).set(*value as i64);
        }
        self.0.register(name, help, family);
    }

    fn counters(&mut self, name: &str, help: &str, label: &'static str, values: &[(&str, u64)]) {
        let family = Labelled::<Counter>::default();
        for (key, value) in values {
            family.get_or_create(&[(label, (*key).into())]).inc_by(*value);
        }
        self.0.register(name, help, family);
    }

    fn into_text(self) -> String {
        let mut text = String::new();
        // Writing to a string cannot fail.
        let _ = prometheus_text::encode(&mut text, &self.0);
        text
    }
}

pub fn render(handle: &Handle) -> String {
    let node = handle.parts();
    let (mut page, snapshot) = (Page::default(), node.published.get());
    health(&mut page, &snapshot, &node.health.get());
    consensus(&mut page, &snapshot, &node.metrics);
    blocks(&mut page, &snapshot, &node.metrics);
    links(&mut page, &node.network);
    queues_and_storage(&mut page, node);
    resources(&mut page);
    page.into_text()
}

/// All that a node has to count until it has restored a snapshot.
pub fn render_while_joining() -> String {
    let mut page = Page::default();
    readiness(&mut page, false, |kind| kind == Kind::StateSync);
    page.into_text()
}

fn readiness(page: &mut Page, ready: bool, has: impl Fn(Kind) -> bool) {
    let kinds: Vec<_> = Kind::ALL.iter().map(|kind| (kind.label(), has(*kind).into())).collect();
    page.gauge("duet_ready", "1 while /ready answers 200", ready.into());
    page.gauges("duet_problem", "1 while the node has this problem", "kind", &kinds);
}

#[rustfmt::skip]
fn health(page: &mut Page, snapshot: &Snapshot, health: &Health) {
    let (findings, view) = (health.findings(), health.plan.view());
    let missing: Vec<_> = health.missing.iter().map(|index| health.names.at(index)).collect();
    let missing: Vec<_> = missing.iter().map(|name| (name.as_str(), 1)).collect();
    let suspended = view.iter().filter(|(index, _)| !view.is_active(*index)).count();
    readiness(page, health.unreadiness(snapshot).is_none(), |kind| findings.iter().any(|it| it.kind == kind));
    page.gauges("duet_validator_missing", "1 for each validator whose votes do not come", "validator", &missing);
    page.gauge("duet_suspended_validators", "Validators that are out of the ring", suspended as u64);
}

#[rustfmt::skip]
fn consensus(page: &mut Page, snapshot: &Snapshot, metrics: &Metrics) {
    let validators = snapshot.plan.validators();
    let power = snapshot.index.map_or(0, |index| validators.power(index).0);
    let peer_height = snapshot.peers.iter().map(|peer| peer.committed.0).max().unwrap_or(0);
    page.gauge("duet_height", "The last committed height", snapshot.committed.0);
    page.gauge("duet_executed_height", "The last executed height", snapshot.executed.0);
    page.gauge("duet_peer_height", "The greatest height that a peer claims", peer_height);
    page.gauge("duet_round", "The round at the height being decided", snapshot.round.0.into());
    page.gauge("duet_catching_up", "1 while the node is behind", snapshot.catching_up.into());
    page.gauge("duet_pipeline_depth", "Proposed blocks that wait for their commit", snapshot.pipeline_depth);
    page.gauge("duet_view", "The number of the network view in force", snapshot.plan.view().id);
    page.gauge("duet_validators", "Validators in the view", validators.iter().count() as u64);
    page.gauge("duet_voting_power", "This node's voting power", power);
    page.gauge("duet_last_block_timestamp_seconds", "The time of the last block executed since the start", metrics.last_block_time_ms.get() as u64 / 1000);
    page.counter("duet_signature_checks", "Checks of a signature or an aggregate", snapshot.counters.signature_checks);
    page.add("duet_signing_stopped", "1 once this node has seen its key in use elsewhere", &metrics.signing_stopped);
    page.add("duet_failed_rounds", "Rounds that ended without a commit", &metrics.failed_rounds);
    page.add("duet_equivocations", "Conflicting signatures seen", &metrics.equivocations);
    page.add("duet_proposal_depth", "How far past its last commit this node proposed", &metrics.proposal_depth);
    page.add("duet_commit_latency_seconds", "From a block's time to its commit here", &metrics.commit_latency);
    page.add("duet_stage_seconds", "How long a block took to pass each stage", &metrics.stages);
}

#[rustfmt::skip]
fn blocks(page: &mut Page, snapshot: &Snapshot, metrics: &Metrics) {
    let counters = &snapshot.counters;
    let paths = [("tree", counters.tree_bytes), ("repair", counters.repair_bytes)];
    page.counters("duet_block_bytes", "New block bytes received, by how they came", "path", &paths);
    page.counter("duet_chunk_received_bytes", "All block bytes received, duplicates included", counters.chunk_bytes);
    page.counter("duet_committed_bytes", "Body bytes of the blocks committed", counters.committed_bytes);
    page.add("duet_pushes", "Blocks pushed to a peer when the tree timer fired", &metrics.pushes);
    page.add("duet_block_size_bytes", "The size of each executed block's body", &metrics.block_size);
    page.add("duet_accepted_txs", "Transactions that this node took from clients", &metrics.accepted_txs);
    page.add("duet_refused_peer_txs", "Transactions from peers that failed the application's check", &metrics.refused_peer_txs);
    page.add("duet_abandoned_txs", "Transactions that this full node gave up, since no peer took them", &metrics.abandoned_txs);
    page.add("duet_executed_txs", "Distinct transactions executed", &metrics.executed_txs);
    page.add("duet_duplicate_txs", "Committed transactions skipped as repeats", &metrics.duplicate_txs);
    page.add("duet_executed_bytes", "Transaction bytes of the blocks executed", &metrics.executed_bytes);
    page.gauge("duet_mempool_txs", "Transactions that wait for their commit", snapshot.mempool_txs);
    page.gauge("duet_mempool_bytes", "Bytes of the transactions that wait for their commit", snapshot.mempool_bytes);
}

#[rustfmt::skip]
fn links(page: &mut Page, network: &Network) {
    let (links, metrics) = (network.links(), network.metrics());
    let guests = links.iter().filter(|link| link.is_guest()).count();
    let queued = |lane| links.iter().map(|link| Link::queued_bytes(link, lane)).sum();
    page.gauges("duet_peers", "Links that are up", "kind", &[("known", links.len() - guests), ("guest", guests)]);
    page.gauge("duet_missing_peers", "Neighbours and configured peers with no link", network.missing_links().len() as u64);
    page.gauges("duet_link_queue_bytes", "Bytes that wait to be sent, over all links", "lane", &LANES.map(|(name, lane)| (name, queued(lane))));
    page.counters("duet_link_sent_bytes", "Bytes sent, before encryption", "lane", &LANES.map(|(name, lane)| (name, metrics.sent(lane).get())));
    page.counters("duet_link_received_bytes", "Bytes received, after decryption", "lane", &LANES.map(|(name, lane)| (name, metrics.received(lane).get())));
    page.add("duet_link_dropped_messages", "Bulk messages dropped at a full queue", &metrics.dropped);
    page.add("duet_links_closed", "Links that ended", &metrics.closes);
    page.add("duet_connections_refused", "Inbound connections that joined no link", &metrics.refusals);
}

#[rustfmt::skip]
fn queues_and_storage(page: &mut Page, node: &Parts) {
    let stats = node.backend.stats();
    let queues = [
        ("consensus", node.inbox.len()),
        ("verify", node.jobs.len()),
        ("body", stats.body_queue),
        ("block_log", stats.log_queue),
        ("vote_log", stats.vote_queue),
        ("execute", stats.execute_queue),
        ("serve", stats.serve_queue),
    ];
    page.gauges("duet_queue_depth", "Items that wait for each thread", "queue", &queues);
    page.gauge("duet_earliest_height", "The first height in the block log", node.reader.status().earliest.0);
    page.gauge("duet_snapshot_height", "The height of the newest snapshot", stats.snapshot_height);
    page.gauge("duet_log_bytes", "The size of the block log", stats.log_bytes);
    page.counter("duet_log_written_bytes", "Bytes written to the block log", stats.written_bytes);
    page.counters("duet_syncs", "Flushes to the disk", "log", &[("block", stats.log_syncs), ("vote", stats.vote_syncs)]);
}

#[rustfmt::skip]
fn resources(page: &mut Page) {
    let threads = Labelled::<Counter<f64, AtomicU64>>::default();
    for (name, seconds) in process::thread_cpu_seconds() {
        threads.get_or_create(&[("shard", name)]).inc_by(seconds);
    }
    let build = Labelled::<Gauge>::default();
    build.get_or_create(&[("version", env!("CARGO_PKG_VERSION").into())]).set(1);
    page.add("duet_build_info", "Always 1", &build);
    page.add("duet_shard_cpu_seconds", "CPU time by thread name", &threads);
    page.0.register("process_cpu_seconds", "CPU time of the process", ConstCounter::new(process::cpu_seconds()));
    page.gauge("process_resident_memory_bytes", "Resident memory", process::resident_bytes());
    page.gauge("process_open_fds", "Open file descriptors", process::open_files() as u64);
}
