//! What keeps a chain going for years: new settings, new keys, new rules, and recovery.

mod common;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use common::{Network, Process, Run, text, wait_until};
use duet::app::{
    AppError, AppReader, Application, Block, ChainStart, KvStore, Outcome, Position, Saved,
};
use serde_json::Value;

/// So that a decided view comes into force soon.
const SHORT_PIPELINE: [&str; 3] =
    ["--set=consensus.window=3", "--set=consensus.execution_lag=4", "--set=consensus.view_delay=5"];

fn start_at(network: &Network, node: usize, args: &[&str]) -> Process {
    Process::duet(&[args, &["--home", text(&network.home(node))]].concat())
}

fn at(network: &Network, node: usize, args: &[&str]) -> Run {
    start_at(network, node, args).wait()
}

fn set(network: &Network, values: &[&str]) {
    let votes = [0, 1, 2].map(|node| start_at(network, node, &[&["net", "set"], values].concat()));
    votes.into_iter().for_each(|vote| drop(vote.wait().ok()));
    let (key, value) = values[0].split_once('=').unwrap();
    for node in network.running() {
        let now = || network.call(node, "network")["params"]["consensus"][key].to_string();
        wait_until("the new settings", || now() == value);
    }
}

fn assert_nobody_signed_twice(network: &Network) {
    for node in network.running() {
        let alarms = ["duet_equivocations_total", "duet_signing_stopped"];
        assert_eq!(network.metrics(node, alarms), [0.0; 2]);
    }
}

#[test]
fn limits_rise_and_fall_by_agreement_and_a_latecomer_follows_both() {
    let flags = ["--full-nodes", "1", "--block-bytes", "2kB"];
    let mut network = Network::with(4, &[&SHORT_PIPELINE[..], &flags].concat());
    (0..4).for_each(|node| network.start(node));
    at(&network, 0, &["net", "set", "window=2"]).fails(2, &["cannot change on a running chain"]);
    at(&network, 0, &["net", "set", "delta_ms=0"]).fails(1, &["must be from 1 to"]);
    let vote = at(&network, 3, &["net", "set", "topology.ring=random"]).ok();
    assert!(vote.stdout.contains("power 1 of the 3 needed"), "{vote:?}");
    assert!(at(&network, 3, &["net", "show"]).ok().stdout.contains("set topology.ring=random"));

    // Over any frame that the genesis allows.
    let large = "x".repeat(500_000);
    set(&network, &["max_tx_bytes=600000", "max_block_bytes=1MB", "stripes=2"]);
    for node in 0..4 {
        assert_eq!(network.submit(node, &format!("large{node}={large}"))["committed"], 1);
    }
    set(&network, &["max_tx_bytes=10"]);
    let refusal = network.try_call(0, "broadcast_tx_sync?tx=\"eleven=byte\"").unwrap_err();
    assert!(refusal.contains("limit of 10"), "{refusal}");

    network.kill(1);
    network.start_all();
    network.advance(2);
    assert!(network.query(4, "large3") == large);
    network.stop(4);
    at(&network, 4, &["verify"]).ok();
}

#[test]
fn validators_that_the_chain_cannot_do_without_replace_their_keys() {
    let mut network = Network::with(2, &SHORT_PIPELINE);
    network.start_all();
    let seats = |network: &Network| network.call(0, "validators")["validators"].take();
    let (before, old_keys) =
        (seats(&network), fs::read(network.home(1).join("keys.json")).unwrap());
    let _load = network.load(&[0], 50);
    at(&network, 1, &["net", "rekey"]).ok();
    at(&network, 0, &["net", "rekey", "--keep-identity"]).ok();
    for node in 0..2 {
        wait_until("the restart", || network.log(node).matches("started").count() == 2);
        assert!(!network.home(node).join("keys.next.json").exists());
    }
    network.advance(3);
    let after = seats(&network);
    let same = |key| [0, 1].map(|seat| before[seat][key] == after[seat][key]);
    let expected = [[true, true], [true, false], [false, false]];
    assert_eq!(["voting_power", "pub_key", "bls_key"].map(same), expected);
    assert_nobody_signed_twice(&network);

    network.stop(0);
    network.start(0);
    network.advance(2);
    network.stop(1);
    at(&network, 1, &["verify"]).ok();
    fs::write(network.home(1).join("keys.json"), old_keys).unwrap();
    network.start(1);
    assert_eq!(network.call(1, "status")["validator_info"]["voting_power"], "0");
}

#[test]
fn a_chain_of_the_first_rules_halts_at_a_height_and_takes_up_new_rules_at_another() {
    let mut network = Network::with(1, &SHORT_PIPELINE);
    let path = network.home(0).join("genesis.json");
    let mut genesis: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
    genesis["version"] = 1.into();
    fs::write(&path, genesis.to_string()).unwrap();
    at(&network, 0, &["run", "--halt-height", "3"]).ok();
    assert_eq!(at(&network, 0, &["verify", "--json"]).ok().json()["height"], 3);
    at(&network, 0, &["run", "--halt-height", "3"]).fails(1, &["is to halt at height 3"]);

    network.start(0);
    at(&network, 0, &["net", "set", "delta_ms=99"]).fails(1, &["duet net upgrade"]);
    at(&network, 0, &["net", "upgrade", "--height", "1000000"]).ok();
    network.advance(4);
    assert_eq!(network.call(0, "network")["rules"], 1);
    at(&network, 0, &["net", "upgrade"]).ok();
    assert_eq!(network.call(0, "network")["rules"], 2);
    assert!(at(&network, 0, &["net", "set", "delta_ms=99"]).ok().stdout.contains("In force"));
    network.stop(0);
    at(&network, 0, &["verify"]).ok();
}

fn files(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

#[test]
fn rollback_and_reset_say_what_they_remove_and_leave_the_vote_log_alone() {
    let mut network = Network::with(4, &SHORT_PIPELINE);
    network.start_all();
    network.submit(3, "a=1");
    network.advance(5);
    for command in ["rollback", "reset"] {
        at(&network, 3, &[command]).fails(1, &["in use by another process"]);
    }
    let data = network.home(3).join("data");
    for commands in [&[&["rollback"][..], &["reset", "--app"]][..], &[&["reset"]]] {
        network.stop(3);
        let (votes, commits) = (files(&data.join("votes")), files(&data.join("commits")));
        for command in commands {
            let said = at(&network, 3, &[command, &["--dry-run"][..]].concat()).ok();
            assert!(said.stdout.starts_with("Would remove"), "{said:?}");
        }
        assert!(files(&data.join("commits")) == commits && data.join("kv").exists());
        for command in commands {
            assert!(at(&network, 3, command).ok().stdout.starts_with("Removing"));
        }
        assert!(!data.join("kv").exists() && files(&data.join("votes")) == votes);
        assert!(!data.join("commits").exists() || files(&data.join("commits")) != commits);
        network.start(3);
        network.advance(2);
        assert_eq!(network.query(3, "a"), "1");
    }
    assert_nobody_signed_twice(&network);
}

const BUG_HEIGHT: u64 = 3;

/// The key-value store, with a bug that mixes `salt` into its hash from one height on.
struct Salted {
    store: KvStore,
    salt: u8,
}

impl Application for Salted {
    fn position(&mut self) -> Result<Position, AppError> {
        self.store.position()
    }

    fn init_chain(&mut self, start: &ChainStart<'_>) -> Result<Vec<u8>, AppError> {
        self.store.init_chain(start)
    }

    fn execute(&mut self, block: &Block<'_>) -> Result<Outcome, AppError> {
        let mut outcome = self.store.execute(block)?;
        outcome.app_hash.extend((block.height >= BUG_HEIGHT).then_some(self.salt));
        Ok(outcome)
    }

    fn commit(&mut self) -> Result<Saved, AppError> {
        self.store.commit()
    }

    fn reader(&self) -> Arc<dyn AppReader> {
        self.store.reader()
    }
}

#[test]
fn a_chain_on_which_every_application_diverged_goes_on_with_the_fixed_one() {
    let mut network = Network::with(4, &SHORT_PIPELINE);
    let faulty = [0, 1, 2, 3].map(|node| {
        let open = |dir: &Path| Ok(Salted { store: KvStore::open(dir)?, salt: node as u8 });
        duet::Node::start(network.home(node), open).unwrap()
    });
    // The header after this one would have to carry the hash that they differ in.
    let last = BUG_HEIGHT + 3;
    for node in 0..4 {
        network.wait_for_height(node, last);
        let objects = || network.get(node, "diagnosis").unwrap().contains("is invalid here");
        wait_until("the stall", objects);
    }
    faulty.into_iter().for_each(|node| node.stop().unwrap());

    network.start_all();
    assert!(network.advance(6) > last);
    assert!(network.log(0).contains("these replace them"));
    assert_nobody_signed_twice(&network);
    network.stop(0);
    at(&network, 0, &["verify"]).ok();
}
