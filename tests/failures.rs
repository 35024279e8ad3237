//! Networks whose processes crash, fall behind, diverge, share a key or run out of room.

mod common;

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use common::{Network, Process, command, duet, free_port, text, wait_for, wait_until};
use rustix::process::{Pid, Resource, Rlimit, Signal, kill_process, prlimit};
use serde_json::Value;

const REPAIRED: &str = "duet_block_bytes_total{path=\"repair\"}";

fn is_catching_up(network: &Network, node: usize) -> bool {
    network.call(node, "status")["sync_info"]["catching_up"].as_bool().unwrap()
}

/// What a node logs when any key, its own included, has signed what it should not have.
fn assert_no_double_signature(network: &Network) {
    for node in network.running() {
        assert_eq!(network.metric(node, "duet_equivocations_total"), 0.0);
        assert_eq!(network.metric(node, "duet_signing_stopped"), 0.0);
        assert!(!network.log(node).contains("no record of"), "{}", network.log(node));
    }
}

/// Two of seven validators whose deaths leave `orphan` without a parent in some of `root`'s trees.
struct Cut {
    root: usize,
    orphan: usize,
    dead: [usize; 2],
    /// By stripe, whether the orphan's parent is dead.
    stripes: Vec<bool>,
}

impl Cut {
    /// The one that cuts the most stripes. The proposer before the root is among the dead:
    /// alive, it could take every transaction off the root, and leave it only empty blocks.
    fn deepest(network: &Network) -> Self {
        let mut plan = duet(&["plan", "--json", "--rpc", &network.rpc_url(0)]).ok().json();
        let ring: Vec<usize> = serde_json::from_value(plan["ring"].take()).unwrap();
        let trees: Vec<Vec<Vec<Option<usize>>>> =
            serde_json::from_value(plan["stripes"].take()).unwrap();
        let cut = |turn: usize, orphan: usize, other: usize| {
            let (root, dead) = (ring[(turn + 1) % 7], [ring[turn], other]);
            let is_cut = |tree: &Vec<_>| dead.map(Some).contains(&tree[orphan]);
            let stripes = trees[root].iter().map(is_cut).collect();
            (BTreeSet::from([root, orphan, dead[0], dead[1]]).len() == 4).then_some(Self {
                root,
                orphan,
                dead,
                stripes,
            })
        };
        let cuts = (0..7 * 7 * 7).filter_map(|n| cut(n / 49, n / 7 % 7, n % 7));
        let deepest = cuts.max_by_key(|cut| cut.stripes.iter().filter(|it| **it).count());
        deepest.filter(|cut| cut.stripes.contains(&true)).expect("every tree is a star")
    }

    /// What the orphan has executed from `height` on that no tree can have brought it, at least.
    /// A block's first chunk goes down the tree that its height picks.
    fn bytes(&self, network: &Network, height: u64) -> u64 {
        let json = |text: String| serde_json::from_str::<Value>(&text).unwrap();
        let entry = json(fs::read_to_string(network.home(self.root).join("entry.json")).unwrap());
        let feed = json(network.get(self.orphan, &format!("v1/blocks?from={height}")).unwrap());
        let is_cut = |block: &&Value| {
            block["author"] == entry["validator"]["id"]
                && self.stripes[block["height"].as_u64().unwrap() as usize % self.stripes.len()]
        };
        let first_chunk = |block: &Value| block["executed_bytes"].as_u64().unwrap().min(1 << 16);
        feed["blocks"].as_array().unwrap().iter().filter(is_cut).map(first_chunk).sum()
    }
}

/// The file that holds `needle`, and where.
fn find_in_files(dir: &Path, needle: &[u8]) -> Vec<(PathBuf, usize)> {
    let search = |path: PathBuf| {
        let at = fs::read(&path).ok()?.windows(needle.len()).rposition(|bytes| bytes == needle)?;
        Some((path, at))
    };
    fs::read_dir(dir).unwrap().filter_map(|entry| search(entry.unwrap().path())).collect()
}

fn seven_go_on_without_an_inner_node_and_a_proposer(profile: &str) {
    // Otherwise the trees would soon be drawn around the dead, and leave nothing to repair.
    let fixed = ["membership.suspend", "membership.measure_latency", "broadcast.avoid_absent"];
    let [a, b, c] = fixed.map(|key| format!("--set={key}=false"));
    let mut network = Network::with(7, &["--profile", profile, &a, &b, &c]);
    network.start_all();
    network.submit(0, "marker=a value to damage later");
    network.advance(1);
    let cut = Cut::deepest(&network);
    let (root, orphan) = (cut.root, cut.orphan);
    cut.dead.into_iter().for_each(|node| network.kill(node));

    // The load starts later, so no block with any of it can have come before these are read.
    let (from, before) = (network.advance(1) + 1, network.metric(orphan, REPAIRED));
    // Smaller blocks would not take the stripes.
    let load = network.load_of(&[root], 5, 140_000);
    let bytes = wait_for("blocks whose tree is cut", || {
        Some(cut.bytes(&network, from)).filter(|bytes| *bytes > 100_000)
    });
    drop(load);
    // Each of the dead has a turn among these.
    network.advance(5);
    let repaired = network.metric(orphan, REPAIRED) - before;
    assert!(repaired >= bytes as f64, "{repaired} of {bytes} bytes came by retransmission");
    assert!(network.metric(orphan, "duet_failed_rounds_total") > 0.0);
    assert_no_double_signature(&network);

    network.running().into_iter().for_each(|node| drop(network.stop(node)));
    let verify = |node| duet(&["verify", "--home", text(&network.home(node))]);
    (0..7).for_each(|node| drop(verify(node).ok()));
    let bodies = network.home(orphan).join("data/blocks");
    for (path, at) in find_in_files(&bodies, b"a value to damage later") {
        let mut bytes = fs::read(&path).unwrap();
        bytes[at] ^= 1;
        fs::write(&path, bytes).unwrap();
    }
    verify(orphan).fails(1, &[".bodies is damaged"]);
}

#[test]
fn tuned_trees_are_repaired_around_a_dead_inner_node() {
    seven_go_on_without_an_inner_node_and_a_proposer("tuned");
}

#[test]
fn the_papers_timer_retransmits_around_a_dead_inner_node() {
    seven_go_on_without_an_inner_node_and_a_proposer("paper");
}

#[test]
fn the_chain_resumes_after_half_or_all_crash_under_load() {
    let mut network = Network::new(4);
    network.start_all();
    let _load = network.load(&[0, 1, 2, 3], 300);
    let crashes: [&[usize]; 3] = [&[0, 1, 2, 3], &[1, 2], &[3, 2, 1, 0]];
    for (round, victims) in crashes.into_iter().enumerate() {
        network.submit(victims[0], &format!("round{round}=acknowledged"));
        assert_no_double_signature(&network);
        victims.iter().for_each(|node| network.kill(*node));
        network.start_all();
        network.advance(3);
        for node in 0..4 {
            assert_eq!(network.query(node, &format!("round{round}")), "acknowledged");
        }
    }
    assert_no_double_signature(&network);
}

#[test]
fn a_late_node_says_that_it_is_behind_until_it_has_caught_up_under_load() {
    let mut network = Network::new(4);
    (0..3).for_each(|node| network.start(node));
    let _load = network.load(&[0, 1, 2], 200);
    let height = network.advance(40);

    // First it meets no peer, then only peers that accept connections and say nothing.
    network.stop(0);
    [1, 2].into_iter().for_each(|node| network.process(node).signal(Signal::STOP));
    network.start(3);
    assert!(is_catching_up(&network, 3));
    network.start(0);
    let level = wait_for("the late node", || {
        let [catching_up, reached] = network.metrics(3, ["duet_catching_up", "duet_height"]);
        (catching_up == 0.0).then_some(reached as u64)
    });
    assert!(level >= height, "it claimed to be level at {level}, with the chain at {height}");
    wait_until("its status to say so too", || !is_catching_up(&network, 3));

    [1, 2].into_iter().for_each(|node| network.process(node).signal(Signal::CONT));
    network.advance(3);
    network.kill(1);
    network.advance(3);
    assert_no_double_signature(&network);
}

#[test]
fn a_paused_node_catches_up_while_the_load_runs() {
    let mut network = Network::new(4);
    network.start_all();
    let mut load = network.load(&[0, 1, 2, 3], 200);
    let height = network.advance(2);
    network.process(3).signal(Signal::STOP);
    network.wait_for_height(0, height + 40);
    network.process(3).signal(Signal::CONT);
    network.advance(5);
    wait_until("the node to say that it is level", || !is_catching_up(&network, 3));
    load.signal(Signal::INT);
    let result = load.wait().ok().json();
    assert!(result["agreement"] == true && result["tps"].as_f64() > Some(0.0), "{result}");
}

#[test]
fn a_node_too_far_behind_every_peer_says_so() {
    let flags = "--full-nodes 1 --app null --config storage.retain_blocks=4 \
                 --config state_sync.snapshots=off \
                 --set consensus.min_block_gap_ms=5 --set consensus.heartbeat_ms=5";
    let mut network = Network::with(1, &flags.split_whitespace().collect::<Vec<_>>());
    network.start(0);
    wait_until("old blocks to go", || network.metric(0, "duet_earliest_height") > 1.0);
    network.start(1);
    wait_until("the complaint", || network.log(1).contains("too far behind"));
    assert!(is_catching_up(&network, 1));
}

#[test]
fn a_node_whose_application_diverges_stops_names_both_hashes_and_can_be_mended() {
    let mut network = Network::new(4);
    network.configure(3, "app.kind=null");
    (0..3).for_each(|node| network.start(node));
    network.spawn(3, &[]);
    network.submit(0, "a=1");
    let _load = network.load(&[0], 100);
    network.wait_for_exit(3).fails(1, &["diverged: after height", "here is", "a quorum signed"]);
    network.advance(2);

    // It may have stopped before it had linked to them all.
    wait_until("a sound node to say so", || {
        (0..3).any(|node| network.log(node).contains("have diverged"))
    });

    network.configure(3, "app.kind=kv");
    network.start(3);
    network.advance(3);
    assert_eq!(network.query(3, "a"), "1");
    assert_no_double_signature(&network);
}

#[test]
fn a_second_process_on_a_home_is_refused_and_the_first_goes_on() {
    let mut network = Network::new(1);
    network.start_all();
    duet(&["run", "--home", text(&network.home(0))]).fails(1, &["in use by another process"]);
    duet(&["verify", "--home", text(&network.home(0))]).fails(1, &["in use by another process"]);
    network.advance(2);
}

#[test]
fn a_node_that_sees_its_key_in_use_elsewhere_stops_signing() {
    let mut network = Network::new(4);
    network.start_all();
    network.advance(3);
    let twin = network.path("twin");
    fs::create_dir(&twin).unwrap();
    for file in ["keys.json", "genesis.json", "config.toml"] {
        fs::copy(network.home(3).join(file), twin.join(file)).unwrap();
    }
    for key in ["p2p", "rpc"] {
        let listen = format!("{key}.listen=127.0.0.1:{}", free_port());
        duet(&["init", "--home", text(&twin), "--config", &listen]).ok();
    }
    let twin = Process::duet(&["run", "--home", text(&twin)]);
    wait_until("either twin to notice the other", || {
        let logs = twin.log() + &network.log(3);
        logs.contains("has stopped signing") || logs.contains("no record of")
    });
    network.wait_for_height(0, network.height(0) + 5);
}

#[test]
fn a_pause_outlasts_a_restart_and_resume_signing_lets_a_chain_that_needs_the_node_go_on() {
    // Each of three is needed. Node 1 loses its data while node 0 holds its votes at the open height.
    let mut network = Network::new(3);
    network.start_all();
    network.advance(3);
    network.stop(2);
    wait_until("the stall", || network.log(0).contains("of node2; 66% of the power has voted"));
    network.stop(1);
    fs::remove_dir_all(network.home(1).join("data")).unwrap();
    let refuses = |log: String| log.contains("no record of") || log.contains("has stopped signing");
    network.start(1);
    wait_until("the pause", || refuses(network.log(1)));
    network.wait_for_height(1, network.height(0));

    network.stop(1);
    network.start_all();
    wait_until("the pause to be recalled", || refuses(network.log(1)));
    let stall = || network.call(2, "diagnosis")["problems"].to_string();
    wait_until("the chain to wait for it", || stall().contains("of node1; 66%"));

    network.stop(1);
    network.start_with(1, &["--resume-signing"]);
    network.advance(5);
    assert!(!refuses(network.log(1)));
}

#[test]
fn sigterm_stops_a_busy_node_cleanly_and_it_goes_on_from_there() {
    let mut network = Network::new(1);
    network.start_all();
    let _load = network.load(&[0], 2000);
    network.submit(0, "kept=yes");
    let height = network.advance(3);
    let log = network.stop(0).stderr;
    // A loaded machine can hold a node up for long enough that it says so.
    let mut lines = log.lines().filter(|line| !line.contains("problem="));
    assert!(lines.all(|line| !line.contains("ERROR") && !line.contains("WARN")), "{log}");
    network.start(0);
    assert!(network.height(0) >= height);
    assert_eq!(network.query(0, "kept"), "yes");
    network.advance(2);
}

/// Runs a lone validator whose writes fail past 400 kB in any file, as they would on a full disk.
/// Its logs stay below that, so only a database meets the limit.
fn run_short_of_room(network: &mut Network) -> Process {
    network.configure(0, "storage.segment_bytes=100kB");
    // The databases are made while there is room.
    network.start(0);
    network.stop(0);
    let mut shell = command("sh");
    shell.args(["-c", r#"trap "" XFSZ; exec "$0" run --home "$1""#, env!("CARGO_BIN_EXE_duet")]);
    let node = Process::spawn(shell.arg(network.home(0)));
    wait_until("the node to answer", || network.try_call(0, "health").is_ok());
    let limit = Rlimit { current: Some(400_000), maximum: Some(400_000) };
    prlimit(Pid::from_raw(node.id() as i32), Resource::Fsize, limit).unwrap();
    node
}

fn start_submitting(network: &Network, lines: impl Iterator<Item = String>) -> Process {
    let file = network.path("lines");
    fs::write(&file, lines.collect::<Vec<_>>().join("\n")).unwrap();
    Process::duet(&["submit", "--rpc", &network.rpc_url(0), text(&file)])
}

#[test]
fn a_key_value_store_that_cannot_save_stops_the_node_and_loses_nothing() {
    let flags = ["--config", "storage.tx_index=false", "--block-bytes=100kB", "--set=window=4"];
    let mut network = Network::with(1, &flags);
    let node = run_short_of_room(&mut network);
    let value = |key| {
        let mut rng = fastrand::Rng::with_seed(key);
        (0..50_000).map(|_| rng.alphanumeric()).collect::<String>()
    };
    let mut submit = start_submitting(&network, (0..40).map(|key| format!("{key}={}", value(key))));
    // It saves when it stops, unless it has tried before.
    wait_until("the commits", || !submit.is_running() || node.log().contains("data/kv"));
    kill_process(Pid::from_raw(node.id() as i32).unwrap(), Signal::TERM).unwrap();
    node.wait().fails(1, &["data/kv", "free space"]);
    network.start(0);
    submit.wait().ok();
    assert!((0..40).all(|key| network.query(0, &key.to_string()) == value(key)));
}

#[test]
fn an_index_that_cannot_grow_stops_the_node_and_is_whole_after_a_restart() {
    let mut network = Network::new(1);
    let node = run_short_of_room(&mut network);
    let submit = start_submitting(&network, (0..10_000).map(|line| format!("k={line}")));
    node.wait().fails(1, &["data/tx-index", "free space"]);
    network.start(0);
    submit.wait().ok();
    for line in ["k=0", "k=9999"] {
        let hash = hex::encode(<sha2::Sha256 as sha2::Digest>::digest(line));
        wait_until("the index", || network.try_call(0, &format!("tx?hash=0x{hash}")).is_ok());
    }
}
