//! Files and values as people write them: read rightly, or answered with a message that stays text.

mod common;

use std::fs;
use std::net::TcpListener;

use common::{Network, duet, temp_dir, text};

const ESCAPE: &str = "\x1b]0;owned\x07\x1b[2J";

#[test]
fn escapes_in_values_and_file_names_never_reach_the_terminal() {
    let dir = temp_dir();
    let [home, table] = ["home", "table"].map(|name| dir.path().join(format!("{name}{ESCAPE}")));
    fs::write(&table, format!("region,a\na,{ESCAPE}")).unwrap();
    let (key, flag) = (format!("{ESCAPE}=1"), format!("--{ESCAPE}"));
    let runs: [&[&str]; 7] = [
        &["init", "--home", text(&home), "--name", "a"],
        &["run", "--home", text(&home)],
        &["plan", "--rtt", text(&table)],
        &["plan", "--set", &key],
        &["sim", "--duration", ESCAPE],
        &["sim", &flag],
        &["report", text(&table), "--out", "page.html"],
    ];
    for args in runs {
        // The argument parser passes escapes on only where it would use colours.
        let mut command = common::command(env!("CARGO_BIN_EXE_duet"));
        let run = common::Process::spawn(command.args(args).env("CLICOLOR_FORCE", "1")).wait();
        let said = run.stdout + &run.stderr;
        assert!(
            !said.is_empty() && !said.contains('\x07') && !said.contains("\x1b[2J"),
            "{said:?}"
        );
    }
}

#[test]
fn odd_names_and_an_app_state_that_is_broken_json_get_a_warning() {
    let network = Network::new(2);
    let (homes, state) = ([0, 1].map(|node| network.home(node)), network.path("state"));
    let rename = |node: usize, name| duet(&["init", "--home", text(&homes[node]), "--name", name]);
    rename(0, " ").fails(0, &["warning", "name is blank"]);
    rename(1, "bob\u{200b}").fails(0, &["warning", r"bob\u{200b}", "invisible"]);
    let genesis = |app_state| {
        fs::write(&state, app_state).unwrap();
        let flags = ["--chain-id", "c", "--out", "-", "--app-state", text(&state)];
        duet(&[&["genesis", text(&homes[0]), text(&homes[1])], &flags[..]].concat())
    };
    genesis("{\"a\": 1,\n}").fails(0, &["node0", "blank", "node1", "not valid JSON", "line 2"]);
    for app_state in ["a=1", "{\"a\": 1}"] {
        assert!(!genesis(app_state).ok().stderr.contains("JSON"));
    }
}

#[test]
fn an_abci_address_without_its_kind_is_an_error() {
    let network = Network::new(1);
    let (home, address) = (network.home(0), "app.abci=tcp://127.0.0.1:1");
    duet(&["init", "--home", text(&home), "--config", address]).fails(2, &["app.kind"]);
    fs::write(home.join("config.toml"), "[app]\nabci = \"tcp://127.0.0.1:1\"").unwrap();
    duet(&["run", "--home", text(&home)]).fails(1, &["config.toml", "kind = \"abci\""]);
}

#[test]
fn an_abci_address_that_was_edited_under_another_kind_gets_a_warning() {
    let mut network = Network::new(1);
    let path = network.home(0).join("config.toml");
    let edited = fs::read_to_string(&path).unwrap().replace("tcp://127.0.0.1", "tcp://127.0.0.2");
    fs::write(&path, edited).unwrap();
    network.start(0);
    assert!(network.log(0).contains("app.abci is set"), "{}", network.log(0));
}

#[test]
fn init_keeps_its_listeners_apart_and_warns_of_one_that_peers_cannot_reach() {
    let dir = temp_dir();
    let init = |address| duet(&["init", "--home", text(dir.path()), "--address", address]).ok();
    assert!(!init("127.0.0.1:26657").stderr.contains("only this host"));
    let config = fs::read_to_string(dir.path().join("config.toml")).unwrap();
    assert_eq!(config.matches("listen = \"127.0.0.1:26657\"").count(), 1, "{config}");
    assert!(init("node.example.org:5").stderr.contains("--config p2p.listen=0.0.0.0:5"));
}

#[test]
fn init_passes_over_default_ports_that_are_taken() {
    // If this fails, another program has the port, which serves as well.
    let _taken = TcpListener::bind("127.0.0.1:26657");
    let dir = temp_dir();
    duet(&["init", "--home", text(dir.path())]).fails(0, &["26657", "taken"]);
    let config = fs::read_to_string(dir.path().join("config.toml")).unwrap();
    assert!(!config.contains("listen = \"127.0.0.1:26657\""));
}

#[test]
fn a_genesis_time_in_seconds_gets_a_warning() {
    let network = Network::new(1);
    let path = network.home(0).join("genesis.json");
    let mut genesis: serde_json::Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
    assert_eq!(duet(&["id", "genesis", text(&path)]).ok().stderr, "");
    genesis["time_ms"] = 1_767_225_600.into();
    fs::write(&path, genesis.to_string()).unwrap();
    duet(&["id", "genesis", text(&path)]).fails(0, &["warning", "in seconds"]);
}
