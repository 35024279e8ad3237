//! A node that is not doing its job says why: in its log, its metrics, `/ready` and `duet status`.

mod common;

use std::fs;
use std::io::{BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;

use common::{Network, Process, Run, duet, text, wait_for, wait_until};
use rustix::process::Signal;
use serde_json::{Value, json};

fn status(network: &Network, node: usize, flags: &[&str]) -> Run {
    duet(&[&["status", "--rpc", &network.rpc_url(node)], flags].concat())
}

#[track_caller]
fn wait_for_log(network: &Network, node: usize, words: &str) {
    wait_until(&format!("{words:?} in the log"), || network.log(node).contains(words));
}

/// The HTTP status of `/ready`.
fn probe(network: &Network, node: usize) -> u16 {
    let agent = ureq::Agent::config_builder().http_status_as_error(false).proxy(None).build();
    agent.new_agent().head(network.rpc_url(node) + "/ready").call().unwrap().status().as_u16()
}

fn has_problem(network: &Network, node: usize, kind: &str) -> bool {
    network.metric(node, &format!("duet_problem{{kind=\"{kind}\"}}")) == 1.0
}

#[test]
fn with_half_of_the_validators_down_everything_names_them_until_they_are_back() {
    let mut network = Network::new(4);
    network.start_all();
    network.advance(2);
    wait_until("a clean bill", || status(&network, 0, &[]).stdout.contains("Nothing is wrong"));
    [2, 3].into_iter().for_each(|node| network.kill(node));

    wait_for_log(&network, 0, "of node2 and node3; 50% of the power has voted");
    assert_eq!((probe(&network, 0), has_problem(&network, 0, "stalled")), (503, true));
    assert_eq!(network.metric(0, "duet_validator_missing{validator=\"node3\"}"), 1.0);
    let screen = status(&network, 0, &[]).fails(1, &["not ready"]).stdout;
    let row = screen.lines().find(|line| line.starts_with("node2")).unwrap();
    assert!(screen.contains("NOT READY") && row.contains("missing  down"), "{screen}");
    let validators = status(&network, 0, &["--json"]).json()["validators"].take();
    let column = |key| Value::from_iter((0..4).map(|at| validators[at][key].clone()));
    assert_eq!(column("missing"), json!([false, false, true, true]));
    assert_eq!(column("link"), json!(["own", "up", "down", "down"]));
    let view = duet(&["net", "show", "--rpc", &network.rpc_url(0)]).ok().stdout;
    assert!(view.contains("node2 and node3"), "{view}");
    let state = network.call(0, "consensus_state")["round_state"].take();
    let height = network.call(0, "diagnosis")["height"].as_u64().unwrap() + 1;
    assert!(state["height/round/step"].as_str().unwrap().starts_with(&format!("{height}/")));
    assert!(state["height_vote_set"].to_string().contains("BA{4:xx__} 2/4 = 0.50"), "{state}");

    network.start(2);
    wait_for_log(&network, 0, "a problem is over problem=\"stalled\"");
    wait_for_log(&network, 0, "no votes come from node3 (25% of the power)");
    wait_for_log(&network, 0, "a validator was suspended name=\"node3\"");
    wait_until("readiness", || probe(&network, 0) == 200);
    wait_for_log(&network, 0, "cannot reach a peer name=\"node3\"");
    wait_until("the metric", || has_problem(&network, 0, "unreachable"));
    network.start(3);
    wait_until("the outage to end", || !has_problem(&network, 0, "unreachable"));
    wait_for_log(&network, 0, "a validator returned name=\"node3\"");
}

#[test]
fn a_full_node_is_ready_only_while_it_is_linked_and_level() {
    let mut network = Network::with(1, &["--full-nodes", "1"]);
    network.start(1);
    assert_eq!(probe(&network, 1), 503);
    wait_for_log(&network, 1, "no peer answers");
    assert!(network.get(1, "ready").unwrap().contains("no peer answers"));
    network.start(0);
    wait_until("readiness", || probe(&network, 1) == 200);
    network.kill(0);
    wait_until("the loss to show", || probe(&network, 1) == 503);
    assert!(network.try_call(1, "health").is_ok());
}

#[test]
fn a_watch_outlasts_its_node_and_ends_on_ctrl_c() {
    let mut network = Network::new(1);
    network.start_all();
    let mut watch = Process::duet(&["status", "--rpc", &network.rpc_url(0), "--watch", "--json"]);
    let has_line = |wanted: fn(&Value) -> bool| {
        watch.output().lines().any(|line| serde_json::from_str(line).is_ok_and(|it| wanted(&it)))
    };
    wait_until("a rate", || has_line(|line| line["blocks_per_s"].as_f64() > Some(0.0)));
    network.kill(0);
    wait_until("the loss to show", || has_line(|line| line["error"].is_string()));
    watch.signal(Signal::INT);
    watch.wait().ok();
}

/// Debian's libfaketime, which lets a file set one process's wall clock.
fn faketime() -> Option<PathBuf> {
    let dirs = fs::read_dir("/usr/lib").unwrap().flatten();
    let found =
        dirs.map(|dir| dir.path().join("faketime/libfaketimeMT.so.1")).find(|it| it.exists());
    assert!(found.is_some() || std::env::var_os("CI").is_none(), "libfaketime is not installed");
    found
}

#[test]
fn a_clock_that_is_off_is_named_at_both_ends_and_the_chain_goes_on() {
    let Some(library) = faketime() else { return eprintln!("libfaketime is not installed") };
    let mut network = Network::with(4, &["--set", "membership.suspend=false"]);
    let (file, draft) = (network.path("clock"), network.path("clock.new"));
    let set_clock =
        |offset| fs::write(&draft, offset).and_then(|()| fs::rename(&draft, &file)).unwrap();
    set_clock("+3600");
    let script = format!(
        "LD_PRELOAD='{}' FAKETIME_TIMESTAMP_FILE='{}' FAKETIME_CACHE_DURATION=1 \
         FAKETIME_DONT_FAKE_MONOTONIC=1 FAKETIME_FORCE_MONOTONIC_FIX=0 exec \"$@\"",
        text(&library),
        text(&file)
    );
    network.start_in_shell(3, &script);
    network.start_all();
    wait_for_log(&network, 3, "ahead of the chain's time");
    wait_for_log(&network, 0, "blocks from node3 are dated up to");

    for (offset, words) in [("-3600", "behind the chain's time"), ("+3600", "ahead of the chain's")]
    {
        set_clock("+0");
        wait_until("the clock to be believed", || !has_problem(&network, 3, "clock"));
        let earlier = network.log(3).len();
        set_clock(offset);
        wait_until(words, || network.log(3)[earlier..].contains(words));
        assert!(has_problem(&network, 3, "clock"));
        network.submit(3, &format!("offset={offset}"));
    }
    set_clock("+0");
    let time_at =
        |height| network.call(0, &format!("header?height={height}"))["header"]["time"].to_string();
    let times: Vec<_> = (1..=network.advance(2)).map(time_at).collect();
    assert!(times.is_sorted_by(|a, b| a < b));
}

/// Gives every ABCI request the empty response of its kind, until it is to execute a block.
fn answer_until_a_block_comes(mut socket: TcpStream) -> Option<()> {
    let mut input = BufReader::new(socket.try_clone().ok()?).bytes().map_while(Result::ok);
    loop {
        let mut length = 0;
        for shift in (0..).step_by(7) {
            let byte = input.next()?;
            length |= usize::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                break;
            }
        }
        // The requests before the first block have tags of one byte, and their responses the next tag.
        let tag = *input.by_ref().take(length).collect::<Vec<_>>().first()?;
        if tag >= 0x80 {
            return input.last().map(drop);
        }
        socket.write_all(&[2, tag + 8, 0]).ok()?;
    }
}

#[test]
fn an_application_that_hangs_is_named_and_sigterm_still_ends_the_node() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = format!("tcp://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for socket in listener.incoming().flatten() {
            std::thread::spawn(|| answer_until_a_block_comes(socket));
        }
    });
    let mut network = Network::new(1);
    network.start_with(0, &["--abci", &address]);
    wait_for_log(&network, 0, &format!("app=\"abci at {address}\""));
    wait_for_log(&network, 0, "the application or the disk is slow, or hangs");
    assert_eq!(probe(&network, 0), 503);
    network.process(0).signal(Signal::TERM);
    network.wait_for_exit(0).fails(1, &["not stopped after 10s"]);
}

#[test]
fn the_ids_are_those_that_the_node_goes_by() {
    let mut network = Network::new(1);
    network.start_all();
    let home = network.home(0);
    let id = duet(&["id", "node", "--home", text(&home)]).ok().stdout;
    assert_eq!(network.call(0, "status")["node_info"]["duet_id"], id.trim());
    let genesis = duet(&["id", "genesis", text(&home), "--json"]).ok().json();
    assert_eq!(genesis["time"], network.call(0, "genesis")["genesis"]["genesis_time"]);
    let header = wait_for("a block", || network.try_call(0, "header?height=1").ok());
    let parent = genesis["id"].as_str().unwrap();
    assert!(header["header"]["encoded"].as_str().unwrap().contains(&parent.to_uppercase()));
    assert!(
        duet(&["id", "genesis", text(&home.join("genesis.json"))]).ok().stdout.contains(parent)
    );
}

#[test]
fn a_bug_report_holds_no_secret_whether_the_node_runs_or_is_broken() {
    let mut network = Network::new(1);
    let (home, log) = (network.home(0), network.path("log"));
    let edit = |file, old: &str, new: &str| {
        let text = fs::read_to_string(home.join(file)).unwrap();
        assert!(text.contains(old));
        fs::write(home.join(file), text.replacen(old, new, 1)).unwrap();
    };
    edit("genesis.json", "\"app_state\": \"\"", "\"app_state\": \"state=hush\"");
    edit("config.toml", "# The settings", "# hush");
    network.start_all();
    network.submit(0, "tx=hush");
    let keys = fs::read_to_string(home.join("keys.json")).unwrap();
    fs::write(&log, network.log(0) + &keys).unwrap();
    let keys: Value = serde_json::from_str(&keys).unwrap();
    let gather = || {
        let run =
            duet(&["bug-report", "--home", text(&home), "--log", text(&log), "--out", "-"]).ok();
        for secret in [&keys["identity_seed"], &keys["vote_seed"], &json!("hush")] {
            assert!(!run.stdout.contains(secret.as_str().unwrap()), "{secret}");
        }
        run.json()
    };

    let report = gather();
    assert_eq!(report["node"]["diagnosis"]["id"], report["id"].as_str().unwrap());
    assert!(report["data"]["votes"]["bytes"].as_u64() > Some(0));
    assert!(report["log"][0].as_str().unwrap().contains("started"));
    network.kill(0);
    assert!(gather()["node"]["error"].as_str().unwrap().contains("no answer"));
    edit("config.toml", "max_guests", "max_gests");
    assert!(gather()["config"]["error"].as_str().unwrap().contains("max_gests"));
}
