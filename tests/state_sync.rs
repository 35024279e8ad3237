//! Nodes that start from a snapshot, on a chain whose first blocks nobody has any more.

mod common;

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};

use common::{Network, Process, duet, free_port, text, wait_for, wait_until};
use duet::app::KvStore;
use serde_json::Value;

const VALIDATORS: [usize; 4] = [0, 1, 2, 3];
const BOOTNODE: usize = 4;
const LIAR: usize = 5;
const NEWCOMER: usize = 6;

const PIECE_BYTES: u64 = 256 * 1024;

fn id(network: &Network, node: usize) -> String {
    let entry = fs::read_to_string(network.home(node).join("entry.json")).unwrap();
    serde_json::from_str::<Value>(&entry).unwrap()["validator"]["id"].as_str().unwrap().into()
}

/// Sets the node's peers, each as a node and the port to dial for it.
fn set_peers(network: &Network, node: usize, peers: impl IntoIterator<Item = (usize, u16)>) {
    let address = |(peer, port)| format!("{}@127.0.0.1:{port}", id(network, peer));
    let peers: Vec<_> = peers.into_iter().map(address).collect();
    network.configure(node, &format!("p2p.peers={peers:?}"));
}

fn latest_block(network: &Network, node: usize) -> String {
    let info = &network.call(node, "status")["sync_info"];
    ["latest_block_height", "latest_block_hash"].map(|key| info[key].as_str().unwrap()).join(":")
}

fn wait_for_log(network: &Network, node: usize, words: &str) {
    wait_until(&format!("node {node} to say {words:?}"), || network.log(node).contains(words));
}

fn standing(network: &Network, asked: usize, node: usize) -> Value {
    let (view, id) = (network.call(asked, "network"), id(network, node));
    let found = view["validators"].as_array().unwrap().iter().find(|it| it["id"] == *id);
    found.map(|it| it["status"].clone()).unwrap_or_default()
}

/// Some 3 MB of state, in which `twice` has been overwritten.
fn write_state(network: &Network) {
    let lines: String = (0..3000).map(|key| format!("key{key}={key:01000}\n")).collect();
    network.submit(0, &format!("twice=first\n{lines}"));
    network.submit(0, "twice=second\n");
}

/// Leaves all but the newcomer pruned, and with one last snapshot whose height it returns. They make
/// no other and drop no more blocks, so the test may take as long as it likes from there.
fn prune_and_snapshot(network: &mut Network) -> u64 {
    let all = || 0..NEWCOMER;
    all().for_each(|node| network.spawn(node, &[]));
    all().for_each(|node| wait_until("the start", || network.try_call(node, "health").is_ok()));
    write_state(network);
    let (written, load) = (network.height(0), network.load(&[0], 200));
    let [snapshot, earliest] = ["duet_snapshot_height", "duet_earliest_height"];
    wait_until("pruning", || all().all(|node| network.metric(node, earliest) > written as f64));
    drop(load);
    let height = wait_for("a fresh snapshot on all nodes", || {
        let height = network.metric(0, snapshot);
        let is_fresh = network.height(0) < height as u64 + 16;
        (is_fresh && all().all(|node| network.metric(node, snapshot) == height)).then_some(height)
    });
    all().for_each(|node| network.kill(node));
    for node in all() {
        network.configure(node, "storage.retain_blocks=1000000");
        network.configure(node, "state_sync.snapshot_blocks=1000000");
    }
    height as u64
}

/// The node then serves a wrong piece, in the middle of each of its snapshots.
fn falsify_snapshots(network: &Network, node: usize) {
    for entry in fs::read_dir(network.home(node).join("data/snapshots")).unwrap() {
        let file = fs::File::options().write(true).open(entry.unwrap().path()).unwrap();
        file.write_all_at(b"a lie", 6 * PIECE_BYTES + 100).unwrap();
    }
}

fn become_a_validator(network: &Network) {
    let net = |node, args: &[&str]| {
        Process::duet(&[&["net", "--home", text(&network.home(node))], args].concat())
    };
    let join = net(NEWCOMER, &["join", "--wait"]);
    for node in 0..3 {
        wait_until("the candidacy", || network.call(node, "network")["candidates"][0].is_object());
    }
    let approvals = [0, 1, 2].map(|node| net(node, &["approve", &id(network, NEWCOMER)]));
    approvals.into_iter().chain([join]).for_each(|command| drop(command.wait().ok()));
}

#[test]
fn a_newcomer_joins_a_pruned_chain_beside_a_liar_and_becomes_a_validator() {
    let flags = "--full-nodes 3 --config storage.retain_blocks=64 \
                 --config state_sync.snapshot_blocks=16 --config state_sync.snapshots_kept=4";
    let mut network = Network::with(4, &flags.split_whitespace().collect::<Vec<_>>());
    let height = prune_and_snapshot(&mut network);
    falsify_snapshots(&network, LIAR);
    (0..NEWCOMER).for_each(|node| network.start(node));
    let _load = network.load(&[0, 1], 200);
    let trust = latest_block(&network, 0);

    // At first it can reach only the liar, which relays the validators' vouchers.
    let (liar, nowhere) = ((LIAR, network.p2p_port(LIAR)), free_port());
    set_peers(&network, NEWCOMER, VALIDATORS.map(|node| (node, nowhere)).into_iter().chain([liar]));
    network.spawn(NEWCOMER, &["--trust", &trust]);
    wait_for_log(&network, NEWCOMER, "does not match its digest");
    let reply = wait_for("an answer", || network.get(NEWCOMER, "health").ok());
    assert!(reply.contains("state sync: "), "{reply}");
    network.kill(NEWCOMER);

    set_peers(&network, NEWCOMER, [(BOOTNODE, network.p2p_port(BOOTNODE)), liar]);
    network.configure(NEWCOMER, &format!("state_sync.trust={trust}"));
    network.start(NEWCOMER);
    wait_for_log(&network, NEWCOMER, "restored the snapshot");
    assert!(network.metric(NEWCOMER, "duet_earliest_height") > height as f64);
    assert_eq!(network.query(NEWCOMER, "key2999"), format!("{:01000}", 2999));

    // Only the duplicate window, which came with the snapshot, keeps this from running again.
    network.call(NEWCOMER, "broadcast_tx_sync?tx=\"twice=first\"");
    become_a_validator(&network);
    wait_until("its seat", || standing(&network, NEWCOMER, NEWCOMER) == "active");
    // Four of five make a quorum, so its votes are needed now.
    network.stop(3);
    network.advance(2);
    assert_eq!(network.query(NEWCOMER, "twice"), "second");

    network.stop(NEWCOMER);
    duet(&["verify", "--home", text(&network.home(NEWCOMER))]).ok();
    network.start(NEWCOMER);
    network.advance(2);
    assert!(!network.log(NEWCOMER).contains("state sync"));
}

#[test]
fn nodes_behind_all_retention_recover_by_themselves_and_keep_their_vote_logs() {
    const LAGGARD: usize = 3;
    const EMBEDDED: usize = 4;
    let mut network = Network::with(4, &["--full-nodes", "1"]);
    (0..LAGGARD).for_each(|node| network.configure(node, "storage.retain_blocks=48"));
    VALIDATORS.into_iter().for_each(|node| network.start(node));
    network.submit(LAGGARD, "early=1\n");
    network.stop(LAGGARD);
    // This one prunes, and keeps its blocks on another volume.
    network.configure(EMBEDDED, "storage.retain_blocks=48");
    let (blocks, volume) =
        (network.home(EMBEDDED).join("data/blocks"), tempfile::tempdir().unwrap());
    fs::create_dir_all(blocks.parent().unwrap()).unwrap();
    std::os::unix::fs::symlink(volume.path(), &blocks).unwrap();
    let data = network.home(LAGGARD).join("data");
    let vote_log = || fs::metadata(data.join("votes/00000000000000000001.log")).unwrap().ino();
    let (stopped_at, votes_before) = (network.height(0) + 24, vote_log());
    network.submit(0, "late=2\n");
    let load = network.load(&[0, 1, 2], 200);
    let has_dropped = |node| network.metric(node, "duet_earliest_height") > stopped_at as f64;
    wait_until("pruning", || (0..LAGGARD).all(has_dropped));
    drop(load);

    network.start(LAGGARD);
    let embedded = duet::Node::start(network.home(EMBEDDED), KvStore::open).unwrap();
    for node in [LAGGARD, EMBEDDED] {
        let late = format!("abci_query?data=0x{}", hex::encode("late"));
        let has_it = |reply: Value| reply["response"]["log"] == "exists";
        wait_until("the recovery", || network.try_call(node, &late).is_ok_and(has_it));
        assert_eq!(network.query(node, "early"), "1");
    }
    embedded.stop().unwrap();
    assert!(blocks.is_symlink() && fs::read_dir(volume.path()).unwrap().count() > 0);
    wait_until("its return", || standing(&network, 0, LAGGARD) == "active");
    network.stop(2);
    network.advance(2);
    assert_eq!(vote_log(), votes_before);
    // It was set to keep every block, so those that it had are still there.
    let names = fs::read_dir(&data).unwrap().map(|entry| entry.unwrap().file_name());
    let aside =
        names.filter_map(|name| name.into_string().ok()).find(|it| it.starts_with("before-"));
    assert!(data.join(aside.unwrap()).join("blocks").exists());
}

#[test]
fn a_trusted_block_that_is_wrong_or_too_old_is_named() {
    let mut network = Network::with(1, &["--full-nodes", "1"]);
    network.start(0);
    network.wait_for_height(0, 1);
    let (old, wrong) = (latest_block(&network, 0), format!("1:{}", "0".repeat(64)));
    network.spawn(1, &["--trust", &wrong]);
    wait_until("the complaint", || {
        network.get(1, "status").is_ok_and(|it| it.contains("check its id"))
    });
    network.stop(1);

    // Each of these heights waits for a heartbeat.
    network.advance(8);
    network.configure(1, "state_sync.trust_period_s=1");
    network.spawn(1, &["--trust", &old]);
    network.wait_for_exit(1).fails(1, &["state_sync.trust_period_s is 1", "trust a newer block"]);

    network.stop(0);
    network.spawn(0, &["--trust", &wrong]);
    network.wait_for_exit(0).fails(1, &["the chain that this node follows has"]);
}

#[test]
fn a_join_that_finds_no_peer_shows_in_the_metrics_and_names_the_validators() {
    let mut network = Network::new(2);
    network.spawn(0, &["--trust", &format!("50:{}", "ab".repeat(32))]);
    wait_for_log(&network, 0, "name=\"node1\"");
    let samples = ["duet_ready", "duet_problem{kind=\"state_sync\"}"];
    assert_eq!(network.metrics(0, samples), [0.0, 1.0]);
}
