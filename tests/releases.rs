//! Homes that earlier releases wrote. tests/releases/README.md says what is in them.

mod common;

use std::fs;

use common::{Network, Process, command, duet, free_port, text, wait_for};

/// A network whose only home is the one that formats of `version` wrote.
fn unpack(version: u32) -> Network {
    let network = Network::new(1);
    let (home, config) = (network.home(0), network.home(0).join("config.toml"));
    fs::remove_dir_all(&home).unwrap();
    let archive = format!("{}/tests/releases/{version}/home.tar.gz", env!("CARGO_MANIFEST_DIR"));
    let mut unpack = command("tar");
    unpack.args(["--no-same-owner", "-xzf", &archive]).current_dir(network.path(""));
    Process::spawn(&mut unpack).wait().ok();
    // Edited as text, so that the rest of the file stays as that release wrote it.
    let settings = fs::read_to_string(&config).unwrap();
    let settings = settings.replace(":26656", &format!(":{}", free_port()));
    fs::write(&config, settings.replace(":26657", &format!(":{}", network.p2p_port(0) + 1)))
        .unwrap();
    network
}

#[test]
fn a_home_of_version_1_opens_whole_and_its_chain_goes_on() {
    let mut network = unpack(1);
    let home = network.home(0);
    let verify = || duet(&["verify", "--json", "--home", text(&home)]).ok().json();
    let before = verify();
    assert_eq!([&before["txs"], &before["view_changes"]], [4, 1], "{before}");

    network.start(0);
    assert_eq!([network.query(0, "saved"), network.query(0, "replayed")], ["1", "2"]);
    let view = network.call(0, "network");
    assert_eq!([&view["validators"][0]["power"], &view["candidates"][0]["power"]], [5, 1]);
    let hash = hex::encode(<sha2::Sha256 as sha2::Digest>::digest("saved=1"));
    let found = wait_for("the index", || network.try_call(0, &format!("tx?hash=0x{hash}")).ok());
    assert_eq!(found["tx_result"]["code"], 0);
    let report = network.submit(0, "saved=1\nnew=3");
    assert_eq!([&report["duplicate"], &report["committed"]], [1, 1]);
    network.stop(0);
    assert!(verify()["height"].as_u64() > before["height"].as_u64());
}

#[test]
fn a_home_of_version_2_opens_with_its_new_settings_and_keys() {
    let mut network = unpack(2);
    network.start(0);
    assert_eq!(network.query(0, "saved"), "1");
    assert_eq!(network.call(0, "network")["params"]["consensus"]["delta_ms"], 77);
    network.advance(2);
    network.stop(0);
    duet(&["verify", "--home", text(&network.home(0))]).ok();
}
