//! `duet net` and `duet plan`. Real processes join, leave, die and come back.

mod common;

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use common::{Network, Process, Run, duet, temp_dir, text, wait_for, wait_until};
use serde_json::{Value, json};

/// Starts `duet net` with a node's home.
fn start_net(network: &Network, node: usize, args: &[&str]) -> Process {
    Process::duet(&[&["net", "--home", text(&network.home(node))], args].concat())
}

fn net(network: &Network, node: usize, args: &[&str]) -> Run {
    start_net(network, node, args).wait()
}

fn id(network: &Network, node: usize) -> String {
    let entry = fs::read_to_string(network.home(node).join("entry.json")).unwrap();
    serde_json::from_str::<Value>(&entry).unwrap()["validator"]["id"].as_str().unwrap().into()
}

/// What `asked` says of `node`; null if that is no validator.
fn validator(network: &Network, asked: usize, node: usize) -> Value {
    let (view, id) = (network.call(asked, "network"), id(network, node));
    let found = view["validators"].as_array().unwrap().iter().find(|it| it["id"] == *id);
    found.cloned().unwrap_or_default()
}

fn plan(network: &Network, node: usize) -> Value {
    duet(&["plan", "--json", "--rpc", &network.rpc_url(node)]).ok().json()
}

/// Submits numbered rounds of keys through `url` until told to stop, and returns how many.
fn write_until(stop: &AtomicBool, url: &str, file: &std::path::Path) -> usize {
    let write = |round: &usize| {
        let lines: String = (0..100).map(|key| format!("{round}/{key}={round}\n")).collect();
        fs::write(file, lines).unwrap();
        duet(&["submit", "--rpc", url, text(file)]).ok();
        std::thread::sleep(Duration::from_millis(100));
    };
    (0..).take_while(|_| !stop.load(Ordering::Relaxed)).inspect(write).count()
}

struct RaiseOnDrop<'a>(&'a AtomicBool);

impl Drop for RaiseOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

const NEWCOMERS: [usize; 3] = [4, 5, 6];
const BOOTNODE: usize = 7;
const LATECOMER: usize = 8;

fn grow(network: &mut Network) {
    // As in the manual, no command waits for its node to have started.
    let joins = NEWCOMERS.map(|node| {
        let join = start_net(network, node, &["join", "--wait"]);
        network.spawn(node, &[]);
        join
    });
    wait_until("three candidates", || {
        let count = |node| network.call(node, "network")["candidates"].as_array().unwrap().len();
        (0..4).all(|node| count(node) == 3)
    });
    // Three approvals admit the first. The next needs four of five, and the last five of six.
    for (approvers, newcomer) in (3..).zip(NEWCOMERS) {
        let id = id(network, newcomer);
        let approve = |node| start_net(network, node, &["approve", &id]);
        let early: Vec<_> = (1..approvers).map(approve).collect();
        early.into_iter().for_each(|vote| assert!(vote.wait().ok().stdout.contains("recorded")));
        assert!(validator(network, 0, newcomer).is_null());
        // The last approval may come before the newcomer has measured its links, and then waits.
        approve(0).wait().ok();
        wait_until("the admission", || validator(network, 0, newcomer)["power"] == 1);
    }
    joins.into_iter().for_each(|join| drop(join.wait().ok()));
}

fn shrink_and_recover(network: &mut Network) {
    net(network, 1, &["leave"]).ok();
    network.stop(1);
    wait_until("the leaver to be gone", || validator(network, 0, 1).is_null());
    network.kill(2);
    wait_until("the suspension", || validator(network, 0, 2)["status"] == "suspended");
    assert_eq!(network.call(0, "network")["ring"].as_array().unwrap().len(), 5);
    network.start(2);
    wait_until("the return", || validator(network, 0, 2)["status"] == "active");
}

#[test]
fn a_loaded_network_grows_shrinks_and_suspends_and_a_latecomer_derives_the_same_plan() {
    let mut network = Network::with(4, &["--full-nodes", "5"]);
    let bootnode = format!(
        "p2p.peers=[\"{}@127.0.0.1:{}\"]",
        id(&network, BOOTNODE),
        network.p2p_port(BOOTNODE)
    );
    for node in NEWCOMERS.into_iter().chain([LATECOMER]) {
        network.configure(node, &bootnode);
    }
    [0, 1, 2, 3, BOOTNODE].into_iter().for_each(|node| network.start(node));
    let (stop, url, file) = (AtomicBool::new(false), network.rpc_url(0), network.path("lines"));
    let rounds = std::thread::scope(|scope| {
        let (writer, stopper) =
            (scope.spawn(|| write_until(&stop, &url, &file)), RaiseOnDrop(&stop));
        grow(&mut network);
        shrink_and_recover(&mut network);
        drop(stopper);
        writer.join().unwrap()
    });

    network.start(LATECOMER);
    network.advance(2);
    assert!(rounds > 0);
    for round in 0..rounds {
        assert_eq!(
            network.query(LATECOMER, &format!("{round}/{}", round % 100)),
            round.to_string()
        );
    }
    let plans = wait_for("one view on all nodes", || {
        let plans: Vec<_> =
            network.running().into_iter().map(|node| plan(&network, node)).collect();
        plans.iter().all(|plan| plan["view"] == plans[0]["view"]).then_some(plans)
    });
    assert!(plans.iter().all(|plan| *plan == plans[0]));
    assert!(plans[0]["view"].as_u64() >= Some(6));
}

#[test]
fn operators_change_settings_and_powers_and_are_told_what_cannot_be_done() {
    let mut network = Network::with(4, &["--full-nodes", "1"]);
    network.start_all();
    net(&network, 4, &["remove", "node0"]).fails(1, &["not a validator"]);
    net(&network, 0, &["approve", "nobody"]).fails(1, &["no validator's name"]);
    net(&network, 0, &["approve", &id(&network, 4)]).fails(1, &["has not asked to join"]);
    let taken = format!("127.0.0.1:{}", network.p2p_port(1));
    net(&network, 0, &["move", &taken]).fails(1, &["validator 1 has that address"]);
    assert!(network.try_call(0, "broadcast_request?request=0x00").unwrap_err().contains("Borsh"));

    assert!(net(&network, 0, &["remove", "node3"]).ok().stdout.contains("power 1 of the 3 needed"));
    assert!(
        net(&network, 0, &["show"]).ok().stdout.contains(&format!("remove {}", id(&network, 3)))
    );
    net(&network, 0, &["withdraw", "node3"]).ok();
    assert_eq!(net(&network, 0, &["show", "--json"]).ok().json()["motions"], Value::Array(vec![]));

    let address = format!("localhost:{}", network.p2p_port(2));
    net(&network, 2, &["expose", "2"]).ok();
    net(&network, 2, &["move", &address]).ok();
    assert_eq!(validator(&network, 2, 2)["address"], *address);
    assert_eq!(plan(&network, 2)["hidden_links"].as_array().unwrap().len(), 1);
    for node in 0..3 {
        net(&network, node, &["approve", "node0", "--power", "2"]).ok();
    }
    assert_eq!(validator(&network, 2, 0)["power"], 2);
}

#[test]
fn a_plan_holds_a_spanning_tree_over_the_links_for_each_proposer() {
    let plan = duet(&["plan", "--validators", "30", "--degree", "6", "--json"]).ok().json();
    let list = |value: &Value| value.as_array().unwrap().clone();
    let links: Vec<_> = list(&plan["links"]).iter().map(|link| json!([link[0], link[1]])).collect();
    assert_eq!((list(&plan["ring"]).len(), list(&plan["trees"]).len()), (30, 30));
    for (root, tree) in list(&plan["trees"]).iter().enumerate() {
        assert_eq!((&tree[root], tree), (&Value::Null, &plan["stripes"][root][0]));
        for node in (0..30).filter(|node| *node != root) {
            let parent = tree[node].as_u64().unwrap() as usize;
            assert!(links.contains(&json!([node.min(parent), node.max(parent)])));
        }
    }
}

#[test]
fn a_users_own_regions_are_placed_measured_and_drawn() {
    let dir = temp_dir();
    let [rtt, placement, svg] =
        ["rtt.csv", "nodes.csv", "plan.svg"].map(|name| dir.path().join(name));
    let table = "\u{feff}region;Zürich;R&D\r\nZürich;1;20,5\r\nR&D;20,5;2\r\n";
    fs::write(&rtt, table.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap();
    fs::write(&placement, "region,nodes\nzürich,2\nR&D,1\n").unwrap();
    let files = ["--rtt", text(&rtt), "--placement", text(&placement), "--svg", text(&svg)];
    let plan = duet(&[&["plan", "--json"], &files[..]].concat()).ok().json();
    assert_eq!(plan["links"], json!([[0, 1, 1.0], [0, 2, 20.5], [1, 2, 20.5]]));
    assert!(fs::read_to_string(&svg).unwrap().contains(">R&amp;D<"));
}

#[test]
fn flags_that_no_network_satisfies_are_wrong_usage() {
    for flags in [
        &["--validators", "0"][..],
        &["--degree", "1"],
        &["--proposer", "10"],
        &["--rpc", "localhost:1", "--seed", "1"],
    ] {
        assert_eq!(duet(&[&["plan"], flags].concat()).code, Some(2), "{flags:?}");
    }
}
