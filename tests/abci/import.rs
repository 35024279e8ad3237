//! From a CometBFT home to a running chain.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use base64::prelude::{BASE64_STANDARD, Engine};
use libp2p_identity::ed25519::{Keypair, SecretKey};
use serde_json::{Value, json};

use crate::common::{Run, duet, temp_dir, text};
use crate::{commit, network, start};

fn key(seed: u8) -> Keypair {
    SecretKey::try_from_bytes([seed; 32]).unwrap().into()
}

fn public(seed: u8) -> String {
    BASE64_STANDARD.encode(key(seed).public().to_bytes())
}

/// The SDK's layout, with one gentx for each of `seeds`.
fn sdk_genesis(seeds: &[u8]) -> Value {
    let gentx = |seed: &u8| {
        json!({"body": {"messages": [{
            "@type": "/cosmos.staking.v1beta1.MsgCreateValidator",
            "description": {"moniker": format!("v{seed}")},
            "pubkey": {"@type": "/cosmos.crypto.ed25519.PubKey", "key": public(*seed)},
            "value": {"denom": "stake", "amount": format!("{seed}500000")},
        }]}})
    };
    json!({
        "chain_id": "harbour-1", "genesis_time": "2026-01-31T12:00:00.123456789Z", "initial_height": 1,
        "app_state": {
            "genutil": {"gen_txs": seeds.iter().map(gentx).collect::<Vec<_>>()},
            "mint": {"params": {"blocks_per_year": "6311520"}},
        },
        "consensus": {"params": {"block": {"max_bytes": "22020096", "max_gas": "75"}}},
    })
}

fn comet_home(dir: &Path, seed: u8, genesis: &str) -> PathBuf {
    let (home, config) =
        (dir.join(format!("comet{seed}")), dir.join(format!("comet{seed}/config")));
    fs::create_dir_all(&config).unwrap();
    let secret = BASE64_STANDARD.encode(key(seed).to_bytes());
    let key = json!({"priv_key": {"type": "tendermint/PrivKeyEd25519", "value": secret}});
    fs::write(config.join("priv_validator_key.json"), key.to_string()).unwrap();
    let settings = format!("moniker = \"v{seed}\"\n[p2p]\nladdr = \"tcp://0.0.0.0:{seed}000\"\n");
    fs::write(config.join("config.toml"), settings).unwrap();
    fs::write(config.join("genesis.json"), genesis).unwrap();
    home
}

fn import(from: &Path, home: &Path, flags: &[&str]) -> Run {
    duet(&[&["import", text(from), "--home", text(home)], flags].concat())
}

#[test]
fn every_validator_builds_the_same_genesis_from_the_gentxs_and_the_entries() {
    let (dir, genesis) = (temp_dir(), sdk_genesis(&[1, 2]).to_string());
    // As an editor on Windows saves it.
    let comets = [
        comet_home(dir.path(), 1, &genesis),
        comet_home(dir.path(), 2, &format!("\u{feff}{genesis}\r\n")),
    ];
    let homes = ["a", "b"].map(|name| dir.path().join(name));
    assert!(import(&comets[0], &homes[0], &[]).ok().stdout.contains(&public(2)));
    import(&comets[0], &homes[0], &["--entries", text(&homes[0])])
        .fails(1, &["no entry for \"v2\""]);
    import(&comets[1], &homes[0], &[]).fails(1, &["holds another key"]);
    import(&comets[1], &homes[1], &["--entries", text(&homes[0])]).ok();
    import(&comets[0], &homes[0], &["--entries", text(&homes[1]), text(&homes[0])]).ok();

    let [a, b] = homes.map(|home| fs::read(home.join("genesis.json")).unwrap());
    assert!(a == b);
    let made: Value = serde_json::from_slice(&a).unwrap();
    let first = &made["validators"][0];
    assert_eq!(
        json!([first["name"], first["power"], first["address"]]),
        json!(["v2", 2, "127.0.0.1:2000"])
    );
    let consensus = &made["params"]["consensus"];
    assert_eq!(
        json!([consensus["min_block_gap_ms"], consensus["strict_abci"]]),
        json!([5000, true])
    );
    assert_eq!(made["imported"]["consensus_params"]["max_gas"], 75);
}

#[test]
fn times_and_addresses_are_read_in_the_forms_that_cometbft_takes() {
    let (dir, mut genesis) = (temp_dir(), sdk_genesis(&[1]));
    genesis["genesis_time"] = "1970-01-02T05:30:00.5+05:30".into();
    let (comet, home) = (comet_home(dir.path(), 1, &genesis.to_string()), dir.path().join("home"));
    let settings = "proxy_app = '127.0.0.1:7001'\nrpc.laddr = 'tcp://:7002, unix:///rpc'\n\
                    p2p.laddr = 'tcp://alice.example.org:7003'";
    fs::write(comet.join("config/config.toml"), settings).unwrap();
    assert!(import(&comet, &home, &[]).ok().stderr.contains("p2p.laddr"));
    let config = fs::read_to_string(home.join("config.toml")).unwrap();
    assert!(config.contains("127.0.0.1:7001") && config.contains("0.0.0.0:7002"), "{config}");
    let made: Value =
        serde_json::from_slice(&fs::read(home.join("genesis.json")).unwrap()).unwrap();
    assert_eq!(made["time_ms"], 86_400_500);
}

#[test]
fn what_cannot_be_imported_is_named() {
    let dir = temp_dir();
    for (place, value, complaint) in [
        (
            "/consensus/params",
            json!({"abci": {"vote_extensions_enable_height": "5"}}),
            "vote extensions",
        ),
        ("/app_state/genutil/gen_txs", json!([]), "no validators and no gentxs"),
        (
            "/app_state/genutil/gen_txs/0/body/messages/0/pubkey/@type",
            json!("secp256k1"),
            "only Ed25519",
        ),
        ("/app_state/genutil/gen_txs", json!(vec![0; 400_000]), "hold 300000 values"),
        ("/genesis_time", json!("tomorrow"), "genesis_time"),
        ("/initial_height", json!(-1), "initial_height"),
    ] {
        let mut genesis = sdk_genesis(&[1]);
        *genesis.pointer_mut(place).unwrap() = value;
        let comet = comet_home(dir.path(), 1, &genesis.to_string());
        import(&comet, &dir.path().join("home"), &[]).fails(1, &[complaint]);
    }
    import(dir.path(), &dir.path().join("home"), &[]).fails(1, &["no CometBFT home"]);
}

#[test]
fn an_exported_chain_starts_at_its_height_and_its_time_with_all_of_a_large_state() {
    let mut network = network(1, &[]);
    let (launch, state) =
        (SystemTime::now() + Duration::from_secs(8), format!("[\"{}\"]", "x".repeat(101_000_000)));
    let genesis = json!({
        "chain_id": "harbour-2", "initial_height": "5000", "app_state": "STATE",
        "genesis_time": humantime::format_rfc3339_seconds(launch).to_string(),
        "validators": [{"pub_key": {"type": "tendermint/PubKeyEd25519", "value": public(1)}, "power": "7"}],
    });
    let comet = comet_home(&network.path(""), 1, &genesis.to_string().replace("\"STATE\"", &state));
    for file in ["keys.json", "entry.json"] {
        fs::remove_file(network.home(0).join(file)).unwrap();
    }
    import(&comet, &network.home(0), &["--pipelined", "--block-time", "100ms"]).ok();
    let banks = start(&mut network, 1);
    assert!(commit(&network, 0, "ann/0").0 >= 5000);
    network.stop(0);
    network.start(0);
    network.advance(3);

    let (init, first) = {
        let mut state = banks[0].state();
        (state.init.take().unwrap(), state.blocks[0].clone())
    };
    assert!(init.app_state_bytes == state && init.validators[0].power == 7);
    assert_eq!((init.initial_height, first.height), (5000, 5000));
    assert!(first.time.unwrap().seconds >= init.time.unwrap().seconds);
    assert!(first.decided_last_commit.unwrap().votes.is_empty());

    assert!(network.try_call(0, "genesis").unwrap_err().contains("genesis_chunked"));
    let chunk = |number: u32| {
        let reply = network.call(0, &format!("genesis_chunked?chunk={number}"));
        assert_eq!(reply["total"], "13");
        BASE64_STANDARD.decode(reply["data"].as_str().unwrap()).unwrap()
    };
    assert!(chunk(0).starts_with(b"{\"genesis_time\"") && chunk(12).ends_with(b"}}}}"));
    assert!(network.try_call(0, "genesis_chunked?chunk=13").unwrap_err().contains("13 chunks"));
    network.stop(0);
    assert_eq!(
        duet(&["verify", "--json", "--home", text(&network.home(0))]).ok().json()["earliest"],
        5000
    );
}
