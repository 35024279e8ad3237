//! Making homes and a genesis, and what a mistake in doing so is answered with.

mod common;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use common::{Run, duet, temp_dir, text};
use serde_json::{Value, json};

const NAMES: [&str; 3] = ["alice", "bob", "carol"];

fn homes(dir: &Path) -> Vec<PathBuf> {
    let init = |(name, port): (&str, u16)| {
        let (home, address) = (dir.join(name), format!("127.0.0.1:{port}"));
        duet(&["init", "--home", text(&home), "--address", &address, "--region", "north"]).ok();
        home
    };
    NAMES.into_iter().zip(1..).map(init).collect()
}

fn genesis(entries: &[PathBuf], flags: &[&str]) -> Run {
    let entries: Vec<_> = entries.iter().map(|entry| text(entry)).collect();
    duet(&[&["genesis", "--chain-id", "test"], flags, &entries].concat())
}

fn read_json(path: PathBuf) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

#[test]
fn init_makes_private_keys_and_never_replaces_them() {
    let dir = temp_dir();
    let home = &homes(dir.path())[0];
    let (keys, mut entry) = (read_json(home.join("keys.json")), read_json(home.join("entry.json")));
    assert_eq!(fs::metadata(home.join("keys.json")).unwrap().permissions().mode() & 0o777, 0o600);
    duet(&["init", "--home", text(home), "--power", "5"]).ok();
    entry["validator"]["power"] = json!(5);
    assert_eq!(read_json(home.join("keys.json")), keys);
    assert_eq!(read_json(home.join("entry.json")), entry);
}

#[test]
fn a_genesis_is_reproducible_and_takes_every_flag() {
    let dir = temp_dir();
    let (homes, rtts) = (homes(dir.path()), dir.path().join("rtt.csv"));
    fs::write(
        &rtts,
        "\u{feff};Bob;alice;north\r\nBob;0;12;30\r\nalice;12;0;20\r\nnorth;30;20;1\r\n",
    )
    .unwrap();
    let flags = "--out - --time 2030-01-01T00:00:00Z --profile paper --strict-abci --power bob=2 \
                 --block-bytes 2MB --set consensus.delta_ms=7 --rtt";
    let flags: Vec<_> = flags.split_whitespace().chain([text(&rtts)]).collect();
    let made = genesis(&homes, &flags).ok().json();
    assert_eq!(made, genesis(&homes, &flags).json());
    let rtts: Vec<_> = made["links"].as_array().unwrap().iter().map(|l| &l["rtt_us"]).collect();
    assert_eq!(rtts, [12_000, 20_000, 30_000]);
    assert_eq!(made["validators"][1]["power"], 2);
    let consensus = &made["params"]["consensus"];
    let numbers = ["window", "max_block_bytes", "delta_ms"].map(|key| &consensus[key]);
    assert_eq!(numbers, [1, 2_000_000, 7]);
    assert_eq!([&consensus["strict_abci"], &consensus["pacing"]], [true, false]);
}

#[test]
fn a_bad_entry_is_refused_by_its_file_name() {
    let dir = temp_dir();
    let (homes, out) = (homes(dir.path()), ["--out", "-"]);
    genesis(&[homes[0].clone(), homes[0].clone()], &out).fails(1, &["both named \"alice\""]);
    genesis(&[homes[0].join("keys.json")], &out).fails(1, &["keys.json", "secret keys"]);
    let [mut alice, bob] = [0, 1].map(|index| read_json(homes[index].join("entry.json")));
    alice["validator"]["possession"] = bob["validator"]["possession"].clone();
    fs::write(homes[0].join("entry.json"), alice.to_string()).unwrap();
    genesis(&homes, &out).fails(1, &["alice/entry.json", "proof of possession"]);
}

#[test]
fn nothing_that_exists_is_overwritten() {
    let dir = temp_dir();
    let (homes, out) = (homes(dir.path()), dir.path().join("genesis.json"));
    genesis(&homes, &["--out", text(&out)]).ok();
    genesis(&homes, &["--out", text(&out)]).fails(1, &["genesis.json exists"]);
    duet(&["testnet", "--out", text(dir.path())]).ok();
    duet(&["testnet", "--out", text(dir.path())]).fails(1, &["node0 exists"]);
}

#[test]
fn wrong_usage_exits_with_2_and_writes_nothing() {
    let dir = temp_dir();
    let cases = [
        ("testnet --validators 0", "--validators is 0"),
        ("testnet --base-port 65530", "pass 65535"),
        ("testnet --set consensus.window=0", "window is 0"),
        ("testnet --config mempool.size=1", "max_bytes"),
        ("devnet --duration 20", "its unit"),
        ("devnet --load fast", "`max`"),
        ("devnet --load 5 --tx-bytes 2MB", "over the limit"),
        ("devnet --duration 1s --warmup 2s", "shorter than --duration"),
    ];
    for (line, words) in cases {
        let place = if line.starts_with("testnet") { "--out" } else { "--dir" };
        let args: Vec<_> = line.split(' ').chain([place, text(dir.path())]).collect();
        assert_eq!(duet(&args).fails(2, &[words]).stdout, "");
    }
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);
}

#[test]
fn completions_know_the_commands_and_their_flags() {
    for shell in ["bash", "zsh", "fish"] {
        let script = duet(&["completions", shell]).ok().stdout;
        assert!(script.contains("devnet") && script.contains("base-port"), "{shell}");
    }
}
