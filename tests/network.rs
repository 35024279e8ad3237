//! Healthy networks, used the way that people use them.

mod common;

use std::fs;
use std::io::Write;
use std::path::Path;

use common::{
    Network, Ports, Process, command, duet, free_port, temp_dir, text, wait_for, wait_until,
};
use rustix::process::Signal;
use serde_json::{Value, json};

fn counts(report: &Value) -> [u64; 4] {
    ["committed", "duplicate", "failed", "rejected"].map(|key| report[key].as_u64().unwrap())
}

#[test]
fn a_file_of_100_000_lines_comes_back_from_every_node() {
    let mut network = Network::with(4, &["--config", "mempool.max_bytes=1MB"]);
    network.start_all();
    let value = |line: u64| format!("value {}", line * line);
    let lines: String = (0..100_000).map(|line| format!("key{line}={}\n", value(line))).collect();
    assert_eq!(counts(&network.submit(1, &lines)), [100_000, 0, 0, 0]);
    network.advance(0);
    for node in 0..4 {
        let executed = || network.metric(node, "duet_executed_txs_total");
        wait_until("the count, which trails the height", || executed() >= 100_000.0);
        assert_eq!(executed(), 100_000.0);
        for line in (0..100_000).step_by(3333).chain([99_999]) {
            assert_eq!(network.query(node, &format!("key{line}")), value(line));
        }
    }
}

#[test]
fn submit_names_the_lines_that_had_no_effect_and_commits_the_rest() {
    let mut network = Network::with(1, &["--set", "consensus.max_tx_bytes=100"]);
    network.start_all();
    let lines = format!("\u{feff}a=1\r\n\r\nno key\r\na=1\r\nb={}\r\nc=é", "x".repeat(200));
    let file = network.path("from-notepad.txt");
    fs::write(&file, lines.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap();
    let run = duet(&["submit", "--json", "--rpc", &network.rpc_url(0), text(&file)]);
    let report = run.fails(1, &["2 of 5 lines"]).json();
    assert_eq!(counts(&report), [2, 1, 0, 2]);
    let problems = report["problems"].as_array().unwrap().iter();
    let problems: Vec<_> = problems.map(|p| json!([p["first_line"], p["fate"]])).collect();
    assert_eq!(json!(problems), json!([[3, "rejected"], [5, "rejected"], [4, "duplicate"]]));
    assert_eq!([network.query(0, "a"), network.query(0, "c")], ["1", "é"]);

    fs::write(&file, b"d=1\ne=caf\xe9").unwrap();
    let run = duet(&["submit", "--rpc", &network.rpc_url(0), text(&file)]).ok();
    assert!(run.stderr.contains("line 2 is not UTF-8"), "{run:?}");

    fs::write(&file, (0..300).map(|n| format!("no key\nk{n}=1\n")).collect::<String>()).unwrap();
    let run = duet(&["submit", "--json", "--rpc", &network.rpc_url(0), text(&file)]);
    let report = run.fails(1, &["300 of 600 lines"]).json();
    assert_eq!(report["problems"][299]["first_line"], 599);
}

#[test]
fn submit_follows_a_slow_pipe_and_outlasts_a_restart_that_loses_the_mempool() {
    let mut network = Network::new(2);
    network.start_all();
    let (input, mut pipe) = std::io::pipe().unwrap();
    let args = ["submit", "--json", "--rpc", &network.rpc_url(0), "-"];
    let submit = Process::spawn(command(env!("CARGO_BIN_EXE_duet")).args(args).stdin(input));
    pipe.write_all(b"first=1\n").unwrap();
    wait_until("the first line, with the pipe still open", || network.query(0, "first") == "1");
    network.kill(1);
    pipe.write_all(b"second=2\n").unwrap();
    drop(pipe);
    wait_until("the second line", || network.metric(0, "duet_accepted_txs_total") >= 2.0);
    network.kill(0);
    network.start_all();
    let [committed, duplicate, ..] = counts(&submit.wait().ok().json());
    assert_eq!((committed + duplicate, network.query(0, "second")), (2, "2".into()));
}

#[test]
fn lines_submitted_through_every_node_execute_once() {
    let mut network = Network::with(4, &["--set", "membership.suspend=false"]);
    // Every fourth round fails, since one proposer never starts.
    [0, 1].into_iter().for_each(|node| network.start(node));
    let submit = |network: &Network, node: usize| {
        let file = network.path(&format!("lines{node}"));
        // A different order makes a different batch of the same transactions.
        let lines = (0..300).map(|line| format!("key{}=1\n", (line + 100 * node) % 300));
        fs::write(&file, lines.collect::<String>()).unwrap();
        Process::duet(&["submit", "--json", "--rpc", &network.rpc_url(node), text(&file)])
    };
    let mut runs = vec![submit(&network, 0), submit(&network, 1)];
    network.start(2);
    runs.push(submit(&network, 2));
    let reports: Vec<_> = runs.into_iter().map(|run| counts(&run.wait().ok().json())).collect();
    let sum = |column: usize| reports.iter().map(|counts| counts[column]).sum::<u64>();
    assert_eq!((sum(0), sum(1)), (300, 600));
    network.advance(4);
    assert!(network.metric(0, "duet_failed_rounds_total") > 0.0);
    assert!((0..3).all(|node| network.metric(node, "duet_executed_txs_total") == 300.0));
}

#[test]
fn a_full_node_follows_serves_and_passes_transactions_on() {
    let mut network = Network::with(2, &["--full-nodes", "1"]);
    [0, 1].into_iter().for_each(|node| network.start(node));
    network.submit(0, "before=1");
    network.start(2);
    network.advance(1);
    assert_eq!(network.query(2, "before"), "1");
    assert_eq!(counts(&network.submit(2, "through=2")), [1, 0, 0, 0]);
    network.advance(0);
    assert_eq!(network.query(0, "through"), "2");
    assert_eq!(network.call(2, "status")["validator_info"]["voting_power"], "0");
}

#[test]
fn a_network_made_by_the_ceremony_commits() {
    let dir = temp_dir();
    let path = |name: &str| text(&dir.path().join(name)).to_owned();
    let (homes, genesis) = (["alice", "bob"].map(path), path("genesis.json"));
    let rpcs = homes.each_ref().map(|home| {
        let [p2p, rpc] = [(); 2].map(|()| format!("127.0.0.1:{}", free_port()));
        let listen = format!("rpc.listen={rpc}");
        duet(&["init", "--home", home, "--address", &p2p, "--config", &listen]).ok();
        rpc
    });
    duet(&["genesis", &homes[0], &homes[1], "--chain-id", "ceremony", "--out", &genesis]).ok();
    let _nodes = homes.each_ref().map(|home| {
        fs::copy(&genesis, Path::new(home).join("genesis.json")).unwrap();
        Process::duet(&["run", "--home", home])
    });
    fs::write(path("lines"), "a=1").unwrap();
    let submit = || duet(&["submit", "--json", "--rpc", &rpcs[1], &path("lines")]);
    let run = wait_for("the node to answer", || Some(submit()).filter(|run| run.code == Some(0)));
    assert_eq!(counts(&run.json()), [1, 0, 0, 0]);
}

#[test]
fn load_counts_nothing_that_did_not_commit_and_reports_refusals() {
    let mut network = Network::with(2, &["--config", "mempool.max_bytes=50kB"]);
    network.start(0);
    let mut load = network.load(&[0, 1], 2000);
    // The warning about the node that is down says "Connection refused".
    let counts_refusals = |line: &str| line.contains("nodes up") && line.contains("refused");
    wait_until("a refusal in the progress line", || load.log().lines().any(counts_refusals));
    load.signal(Signal::INT);
    let result = load.wait().json();
    let totals = &result["transactions"];
    assert_eq!((&result["tps"], &totals["committed"]), (&json!(0.0), &json!(0)));
    assert!(totals["unconfirmed"].as_u64() > Some(0) && totals["refused"].as_u64() > Some(0));
    assert!(totals["reason"].as_str().unwrap().contains("mempool is full"), "{totals}");
}

fn devnet(temp: &Path, ports: &Ports, flags: &str) -> Process {
    let mut devnet = command(env!("CARGO_BIN_EXE_duet"));
    devnet.args(["devnet", "--json", "--base-port", &ports.base.to_string()]);
    Process::spawn(devnet.args(flags.split(' ')).env("TMPDIR", temp))
}

/// A process that has ended, but that nobody has waited for, has no executable.
fn running_nodes(log: &str) -> usize {
    let ids = log.split("(pid ").skip(1).filter_map(|rest| rest.split(')').next());
    ids.filter(|id| fs::read_link(format!("/proc/{id}/exe")).is_ok()).count()
}

#[test]
fn devnet_measures_compares_and_cleans_up() {
    let (temp, ports) = (temp_dir(), Ports::claim());
    let mut devnet = devnet(temp.path(), &ports, "--wan --load 500 --warmup 0s");
    wait_until("some transactions", || {
        devnet.log().lines().any(|line| line.contains(" tps") && !line.contains(" 0 tps"))
    });
    devnet.signal(Signal::INT);
    let run = devnet.wait().ok();
    let result = run.json();
    assert_eq!([&result["agreement"], &result["simulated"]], [true, false]);
    for key in ["/tps", "/blocks", "/copies_per_node", "/nodes/3/peak_resident_bytes"] {
        assert!(result.pointer(key).and_then(Value::as_f64) > Some(0.0), "{key} in {result}");
    }
    // No three of the four regions are closer than this.
    assert!(result["latency_ms"]["p50"].as_f64() > Some(20.0), "{result}");
    assert_eq!((running_nodes(&run.stderr), fs::read_dir(temp.path()).unwrap().count()), (0, 0));
}

#[test]
fn devnet_leaves_nothing_behind_when_it_is_killed() {
    let (temp, ports) = (temp_dir(), Ports::claim());
    let mut devnet = devnet(temp.path(), &ports, "--validators 2 --set consensus.heartbeat_ms=100");
    wait_until("the network", || devnet.log().contains("Ready"));
    let left = |log: &str| (running_nodes(log), fs::read_dir(temp.path()).unwrap().count());
    assert_eq!(left(&devnet.log()), (2, 1));
    devnet.signal(Signal::KILL);
    wait_until("the nodes and their files to go", || left(&devnet.log()) == (0, 0));
}
