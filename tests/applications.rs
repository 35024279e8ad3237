//! Networks that run an embedded application, and published ABCI applications.

#[path = "../examples/transfers/bank.rs"]
mod bank;
mod common;
#[path = "../examples/transfers/transfer.rs"]
mod transfer;

use std::fs;
use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use common::{Network, Process, command, duet, free_port, text, wait_until};
use duet::app::{
    AppError, AppReader, Application, Block, ChainStart, KvStore, Outcome, Position, Saved,
};
use libp2p_identity::ed25519::{Keypair, SecretKey};
use rustix::process::Signal;
use serde_json::{Value, json};
use transfer::Transfer;

/// On a loaded machine a commit can take longer than `broadcast_tx_commit` waits by default.
fn patient_network(validators: usize, flags: &[&str]) -> Network {
    let network = Network::with(validators, flags);
    for node in 0..validators {
        network.configure(node, "rpc.commit_timeout_ms=50000");
    }
    network
}

fn verify(network: &Network, node: usize) -> Value {
    duet(&["verify", "--json", "--home", text(&network.home(node))]).ok().json()
}

/// The codes from CheckTx and from execution.
fn broadcast(network: &Network, node: usize, tx: &[u8]) -> [u64; 2] {
    let reply = network.call(node, &format!("broadcast_tx_commit?tx=0x{}", hex::encode(tx)));
    ["check_tx", "tx_result"].map(|stage| reply[stage]["code"].as_u64().unwrap())
}

fn account(network: &Network, node: usize, id: [u8; 32]) -> Value {
    let reply = network.call(node, &format!("abci_query?data=0x{}", hex::encode(id)));
    let value = base64::engine::general_purpose::STANDARD
        .decode(reply["response"]["value"].as_str().unwrap());
    serde_json::from_slice(&value.unwrap()).unwrap()
}

#[test]
fn embedded_nodes_move_money_and_recover_with_or_without_a_snapshot() {
    let [alice, bob] =
        [1, 2].map(|seed| Keypair::from(SecretKey::try_from_bytes([seed; 32]).unwrap()));
    let (from, to) = (alice.public().to_bytes(), bob.public().to_bytes());
    let network = patient_network(2, &[]);
    let genesis = fs::read(network.home(0).join("genesis.json")).unwrap();
    let mut genesis: Value = serde_json::from_slice(&genesis).unwrap();
    genesis["app_state"] = json!({ hex::encode(from): 100 }).to_string().into();
    for node in 0..2 {
        fs::write(network.home(node).join("genesis.json"), genesis.to_string()).unwrap();
    }
    let start = |node| duet::Node::start(network.home(node), bank::Bank::open);
    let pay = |amount, nonce, salt, key| {
        let tx = Transfer { from, to, amount, nonce, salt }
            .sign(genesis["chain_id"].as_str().unwrap(), key);
        broadcast(&network, 0, &tx)
    };

    let nodes = [0, 1].map(|node| start(node).unwrap());
    assert!(start(0).err().unwrap().to_string().contains("in use"));
    assert_eq!(pay(30, 0, 0, &alice), [0, 0]);
    assert_eq!(pay(30, 0, 1, &alice)[0], 2, "a nonce is good once");
    assert_eq!(pay(30, 1, 0, &bob)[0], 1, "only the sender signs");
    assert_eq!(pay(71, 1, 0, &alice)[0], 3, "no overdraft");
    assert_eq!(pay(5, 2, 0, &alice), [0, 2], "no gap in the nonces");
    // An open connection must not keep a stopped node's files or ports in use.
    let _idle = TcpStream::connect(network.rpc_url(0).trim_start_matches("http://")).unwrap();
    network.height(0);
    for node in nodes {
        node.stop().unwrap();
    }
    assert_eq!(verify(&network, 0)["txs"], 2);

    fs::remove_file(network.home(1).join("data/app/snapshot")).unwrap();
    let _nodes = [0, 1].map(|node| start(node).unwrap());
    assert_eq!(pay(5, 1, 0, &alice), [0, 0]);
    network.wait_for_height(1, network.height(0));
    for node in 0..2 {
        assert_eq!(account(&network, node, from), json!({ "balance": 65, "nonce": 2 }));
        assert_eq!(account(&network, node, to), json!({ "balance": 35, "nonce": 0 }));
    }
}

/// A running ABCI application. Both that are tested keep their state in memory alone.
struct App {
    _process: Process,
    address: String,
}

impl App {
    fn start(program: &str, socket: Option<&Path>) -> Self {
        let dir = std::env::var("ABCI_APPS").expect("run this through tests/interop/abci");
        let (mut command, port) = (command(Path::new(&dir).join(program)), free_port());
        let address = if let Some(path) = socket {
            command.args(["--uds", text(path)]);
            format!("unix://{}", path.display())
        } else {
            command.args(["--port", &port.to_string()]);
            format!("tcp://127.0.0.1:{port}")
        };
        let process = Process::spawn(&mut command);
        wait_until("the application to listen", || match socket {
            Some(path) => UnixStream::connect(path).is_ok(),
            None => TcpStream::connect(("127.0.0.1", port)).is_ok(),
        });
        Self { _process: process, address }
    }
}

/// Node 3 reaches its application through `socket`, if one is given.
fn survive_kills(program: &str, flags: &[&str], socket: Option<&Path>) {
    let mut network = patient_network(4, flags);
    let mut apps = [None, None, None, socket].map(|socket| App::start(program, socket));
    for (node, app) in apps.iter().enumerate() {
        network.start_with(node, &["--abci", &app.address]);
    }
    network.submit(0, &(0..500).map(|i| format!("key{i}=value{i}\n")).collect::<String>());

    // The application outlives its node.
    network.kill(1);
    assert_eq!(broadcast(&network, 3, b"node=killed"), [0, 0]);
    network.start_with(1, &["--abci", &apps[1].address]);
    network.advance(2);

    // The node outlives its application, and the next one starts with nothing.
    apps[2] = App::start(program, None);
    network.wait_for_exit(2).fails(1, &["the application failed to", "start it again"]);
    assert_eq!(broadcast(&network, 1, b"app=killed"), [0, 0]);
    network.start_with(2, &["--abci", &apps[2].address]);
    assert!(network.log(2).contains("replaying"));

    // With node 0 gone, every block needs both of those that came back.
    network.stop(0);
    assert_eq!(broadcast(&network, 2, b"all=well"), [0, 0]);
    network.advance(2);
    for node in 1..4 {
        let values = ["key0", "key499", "node", "app", "all"].map(|key| network.query(node, key));
        assert_eq!(values, ["value0", "value499", "killed", "killed", "well"]);
    }
    for node in 1..4 {
        network.stop(node);
        assert!(verify(&network, node)["txs"].as_u64() >= Some(503));
    }
}

#[test]
#[ignore = "needs the application that tests/interop/abci installs"]
fn tower_abci_kvstore_survives_kills() {
    let dir = tempfile::tempdir().unwrap();
    survive_kills("kvstore_38", &[], Some(&dir.path().join("app.sock")));
}

#[test]
#[ignore = "needs the application that tests/interop/abci installs"]
fn tower_abci_kvstore_survives_kills_in_strict_mode() {
    survive_kills("kvstore_38", &["--strict-abci"], None);
}

#[test]
#[ignore = "needs the application that tests/interop/abci installs"]
fn tendermint_abci_kvstore_survives_kills() {
    survive_kills("kvstore-rs", &[], None);
}

#[test]
#[ignore = "needs the application that tests/interop/abci installs"]
fn tendermint_abci_kvstore_survives_kills_in_strict_mode() {
    survive_kills("kvstore-rs", &["--strict-abci"], None);
}

/// The key-value store, behind a look at each block.
struct Guarded<F>(KvStore, F);

impl<F: FnMut(&Block<'_>) -> Result<(), AppError> + Send + 'static> Application for Guarded<F> {
    fn position(&mut self) -> Result<Position, AppError> {
        self.0.position()
    }

    fn init_chain(&mut self, start: &ChainStart<'_>) -> Result<Vec<u8>, AppError> {
        self.0.init_chain(start)
    }

    fn execute(&mut self, block: &Block<'_>) -> Result<Outcome, AppError> {
        self.1(block).and_then(|()| self.0.execute(block))
    }

    fn commit(&mut self) -> Result<Saved, AppError> {
        self.0.commit()
    }

    fn reader(&self) -> Arc<dyn AppReader> {
        self.0.reader()
    }
}

fn start_guarded(
    home: &Path,
    guard: impl FnMut(&Block<'_>) -> Result<(), AppError> + Send + 'static,
) -> duet::Node {
    duet::Node::start(home, |dir| KvStore::open(dir).map(|store| Guarded(store, guard))).unwrap()
}

#[test]
fn a_panic_in_an_embedded_application_ends_the_node_with_an_error() {
    let network = Network::new(1);
    let node = start_guarded(&network.home(0), |_| panic!("a bug in the application"));
    assert!(node.wait().unwrap_err().to_string().contains("panicked"));
}

/// As at an upgrade height, where every node's application must see the block in order to refuse it.
#[test]
fn a_block_that_the_application_refuses_still_reaches_a_peer_that_is_behind() {
    for flags in [&["--strict-abci"][..], &[]] {
        let mut network = Network::with(1, &[&["--full-nodes", "1"], flags].concat());
        let (refusing, refused) = std::sync::mpsc::channel();
        let validator = start_guarded(&network.home(0), move |block| {
            if block.txs.is_empty() {
                return Ok(());
            }
            refusing.send(()).unwrap();
            Err("an upgrade is needed".into())
        });
        let ended = std::thread::spawn(|| validator.wait());
        network.start(1);
        network.wait_for_height(1, 2);

        network.process(1).signal(Signal::STOP);
        network.call(0, "broadcast_tx_async?tx=\"upgrade=now\"");
        refused.recv_timeout(Duration::from_secs(60)).unwrap();
        // Long enough for a node that did not wait to be gone.
        std::thread::sleep(Duration::from_millis(300));
        network.process(1).signal(Signal::CONT);

        wait_until("the block to arrive", || network.query(1, "upgrade") == "now");
        let error = ended.join().unwrap().unwrap_err().to_string();
        assert!(error.contains("failed to execute") && error.contains("an upgrade is needed"));
    }
}
