//! Logs, queries and idle connections must not take what consensus needs.

mod common;

use std::fs::File;
use std::io::{BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use common::{Network, command, text, wait_until, with_reader};
use duet::app::{Answer, AppError, AppInfo, AppReader, Query};
use prost::Message;
use tendermint_proto::v0_38::abci::{Request, Response, request, response};

/// A full pipe that nobody reads, and a script that sends a node's log into it.
fn stalled_pipe(network: &Network) -> (File, String) {
    let path = network.path("log");
    assert!(command("mkfifo").arg(&path).status().unwrap().success());
    let mut options = File::options();
    let mut pipe =
        options.read(true).write(true).custom_flags(libc::O_NONBLOCK).open(&path).unwrap();
    while pipe.write(b"\n").is_ok() {}
    (pipe, format!("exec \"$@\" 2>'{}'", text(&path)))
}

#[test]
fn a_node_whose_log_is_not_read_commits_answers_and_stops() {
    let mut network = Network::new(1);
    // At this level the consensus shard logs every proposal.
    network.configure(0, "log.level=debug");
    let (mut pipe, script) = stalled_pipe(&network);
    network.start_in_shell(0, &script);
    network.submit(0, "a=1\n");
    network.advance(3);
    network.stop(0);

    network.start_in_shell(0, &script);
    let mut log = Vec::new();
    wait_until("the line that was held back", || {
        pipe.read_to_end(&mut log).unwrap_err();
        String::from_utf8_lossy(&log).contains("started")
    });
}

#[test]
fn a_node_that_fails_exits_although_it_cannot_say_why() {
    let network = Network::new(1);
    let (_pipe, script) = stalled_pipe(&network);
    std::fs::remove_file(network.home(0).join("genesis.json")).unwrap();
    assert_eq!(network.spawn_in_shell(0, &script).wait().code, Some(1));
}

/// Holds every query until it is opened.
#[derive(Default)]
struct Gate {
    waiting: AtomicUsize,
    open: OnceLock<()>,
}

impl Gate {
    fn pass(&self) {
        self.waiting.fetch_add(1, SeqCst);
        self.open.wait();
    }

    /// Shows that a transaction is checked and executed while more queries wait than have threads.
    fn assert_no_write_waits(&self, network: &Network) {
        let ask = |_| {
            let mut client = TcpStream::connect(("127.0.0.1", network.p2p_port(0) + 1)).unwrap();
            client.write_all(b"GET /abci_query HTTP/1.1\r\nhost: node\r\n\r\n").unwrap();
            client
        };
        let _clients: Vec<_> = (0..16).map(ask).collect();
        wait_until("a query to arrive", || self.waiting.load(SeqCst) > 0);
        let reply = network.try_call(0, "broadcast_tx_commit?tx=\"a=1\"");
        self.open.set(()).unwrap();
        assert_eq!(reply.unwrap()["tx_result"]["code"], 0);
    }
}

fn lone_validator() -> Network {
    Network::with(1, &["--config", "rpc.commit_timeout_ms=50000"])
}

struct SlowQueries(Arc<dyn AppReader>, Arc<Gate>);

impl AppReader for SlowQueries {
    fn info(&self) -> Result<AppInfo, AppError> {
        self.0.info()
    }

    fn query(&self, query: &Query) -> Result<Answer, AppError> {
        self.1.pass();
        self.0.query(query)
    }
}

#[test]
fn slow_queries_to_an_embedded_application_hold_up_no_write() {
    let (network, gate) = (lone_validator(), Arc::new(Gate::default()));
    let _node = with_reader(&network.home(0), |store| SlowQueries(store, Arc::clone(&gate)));
    gate.assert_no_write_waits(&network);
}

/// Gives the default reply to everything, until the node hangs up.
fn serve_abci(mut stream: &UnixStream, gate: &Gate) -> Option<()> {
    use request::Value as Call;
    use response::Value as Reply;
    let mut bytes = BufReader::new(stream).bytes().map_while(Result::ok);
    loop {
        let mut length = vec![bytes.next()?];
        while length.last()? >= &0x80 {
            length.push(bytes.next()?);
        }
        let length = prost::decode_length_delimiter(&length[..]).unwrap();
        let message: Vec<u8> = bytes.by_ref().take(length).collect();
        let reply = match Request::decode(&message[..]).ok()?.value? {
            Call::Query(_) => {
                gate.pass();
                Reply::Query(Default::default())
            }
            Call::Info(_) => Reply::Info(Default::default()),
            Call::InitChain(_) => Reply::InitChain(Default::default()),
            Call::CheckTx(_) => Reply::CheckTx(Default::default()),
            Call::FinalizeBlock(_) => Reply::FinalizeBlock(Default::default()),
            Call::Commit(_) => Reply::Commit(Default::default()),
            _ => Reply::Flush(Default::default()),
        };
        stream.write_all(&Response { value: Some(reply) }.encode_length_delimited_to_vec()).ok()?;
    }
}

#[test]
fn slow_queries_to_an_abci_application_hold_up_no_write() {
    let (mut network, gate) = (lone_validator(), Arc::new(Gate::default()));
    // A socket's path must be short.
    let dir = tempfile::tempdir().unwrap();
    let socket = dir.path().join("app");
    let (listener, shared) = (UnixListener::bind(&socket).unwrap(), Arc::clone(&gate));
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let gate = Arc::clone(&shared);
            std::thread::spawn(move || serve_abci(&stream, &gate));
        }
    });
    network.start_with(0, &["--abci", &format!("unix://{}", text(&socket))]);
    gate.assert_no_write_waits(&network);
}

#[test]
fn idle_connections_leave_the_node_the_files_that_it_needs() {
    const OPEN_FILES: usize = 250;
    // Every block needs both validators, and starts new files.
    let mut network = Network::with(2, &["--config", "storage.segment_bytes=4096"]);
    network.start_in_shell(0, &format!("ulimit -n {OPEN_FILES} && exec \"$@\""));
    network.start(1);
    network.advance(1);
    let port = network.p2p_port(0);
    let connect =
        |port: u16| (0..OPEN_FILES).flat_map(move |_| TcpStream::connect(("127.0.0.1", port)));
    let idle: Vec<_> = connect(port + 1).chain(connect(port)).collect();
    for round in 0..5 {
        network.submit(1, &format!("{round}={}\n", "x".repeat(5000)));
    }
    drop(idle);
    let log = network.stop(0).stderr;
    assert!(log.contains("LimitNOFILE") && !log.contains("cannot accept"), "{log}");
}
