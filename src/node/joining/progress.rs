//! Says how a join is going: in the log, and to whoever calls the RPC port meanwhile.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use crossbeam::channel::{RecvTimeoutError, Sender, bounded};
use serde_json::json;

use crate::node::metrics::{self, METRICS_CONTENT_TYPE};
use crate::node::published::Published;
use crate::protocol::state_sync::Progress;

const LOG_PERIOD: Duration = Duration::from_secs(2);

/// A wait is logged once it has lasted this long, and then at every reminder.
const PATIENCE: Duration = Duration::from_secs(3);
const REMINDER_PERIOD: Duration = Duration::from_secs(30);

const ACCEPT_PERIOD: Duration = Duration::from_millis(20);

/// Callers are answered one at a time, so none gets longer than this for each of two reads.
const CALLER_TIMEOUT: Duration = Duration::from_millis(200);

/// Answers the RPC port until it is dropped.
pub struct Reporter {
    words: Published<String>,
    kind: Option<std::mem::Discriminant<Progress>>,
    log_at: Instant,
    answering: Option<(Sender<()>, JoinHandle<()>)>,
}

impl Reporter {
    pub fn start(listener: &TcpListener) -> Result<Self> {
        let (words, (answering, dropped)) = (Published::new("starting".to_owned()), bounded(0));
        let (listener, said) = (listener.try_clone()?, words.clone());
        listener.set_nonblocking(true)?;
        let answer_callers = move || {
            let mut pause = Duration::ZERO;
            while dropped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                // A caller that fails is its own concern.
                let answered =
                    listener.accept().map(|(caller, _)| drop(answer(caller, &said.get())));
                pause = answered.map_or(ACCEPT_PERIOD, |()| Duration::ZERO);
            }
            drop(listener.set_nonblocking(false));
        };
        let thread = std::thread::Builder::new().name("duet-join-rpc".into()).spawn(answer_callers);
        let answering = Some((answering, thread.context("cannot start thread duet-join-rpc")?));
        Ok(Self { words, kind: None, log_at: Instant::now() + LOG_PERIOD, answering })
    }

    pub fn report(&mut self, progress: Progress) {
        let kind = std::mem::discriminant(&progress);
        let is_new = self.kind.replace(kind) != Some(kind);
        let (words, now) = (words(progress), Instant::now());
        if let Progress::Fetching { .. } = progress {
            self.log_at = self.log_at.min(now + LOG_PERIOD);
            return self.step(words);
        }
        if is_new {
            self.log_at = now + PATIENCE;
        } else if now >= self.log_at {
            tracing::warn!("state sync: {words}");
            self.log_at = now + REMINDER_PERIOD;
        }
        self.words.set(words);
    }

    /// For work that is advancing.
    pub fn step(&mut self, words: String) {
        if Instant::now() >= self.log_at {
            tracing::info!("state sync: {words}");
            self.log_at = Instant::now() + LOG_PERIOD;
        }
        self.words.set(words);
    }
}

impl Drop for Reporter {
    fn drop(&mut self) {
        if let Some((answering, thread)) = self.answering.take() {
            drop(answering);
            drop(thread.join());
        }
    }
}

pub fn share(done_bytes: u64, bytes: u64) -> String {
    let mb = |bytes| bytes as f64 / 1e6;
    format!("{:.1} of {:.1} MB ({}%)", mb(done_bytes), mb(bytes), 100 * done_bytes / bytes.max(1))
}

fn words(progress: Progress) -> String {
    match progress {
        Progress::NoPeers => {
            "no peer that knows state sync is linked; list a running node in p2p.peers".into()
        }
        Progress::NoTrustedBlock { trust, other: Some(other) } => format!(
            "a peer has block {other} at height {}, and none has the trusted one; check its id",
            trust.height
        ),
        Progress::NoTrustedBlock { trust, other: None } => format!(
            "no peer keeps the trusted block, at height {}; trust a block that they still have",
            trust.height
        ),
        Progress::NoSnapshot => "no peer has a snapshot that is recent enough yet; nodes make \
                                 them if they prune, or have state_sync.snapshots = \"on\""
            .into(),
        Progress::FewVouchers { height, power, total } => format!(
            "the snapshot of height {height} is vouched for by a power of {power} out of {total}, \
             and needs over a third; if the validators have changed, trust a newer block"
        ),
        Progress::NoBlocks { height } => format!(
            "no peer keeps the blocks after the snapshot of height {height}; waiting for a newer one"
        ),
        Progress::Fetching { height, done_bytes, bytes, peers } => {
            format!("fetched {} of height {height}, from {peers} peers", share(done_bytes, bytes))
        }
    }
}

/// Gives any request but a scrape the status 503 and a JSON-RPC error.
fn answer(mut caller: TcpStream, words: &str) -> io::Result<()> {
    caller.set_read_timeout(Some(CALLER_TIMEOUT))?;
    caller.set_write_timeout(Some(CALLER_TIMEOUT))?;
    let mut request = [0; 16_384];
    caller.read(&mut request).map(drop)?;
    let (status, content_type, body) = if request.starts_with(b"GET /metrics") {
        ("200 OK", METRICS_CONTENT_TYPE, metrics::render_while_joining())
    } else {
        let data = format!("state sync: {words}");
        let error = json!({ "code": -32603, "message": "Internal error", "data": data });
        let body = json!({ "jsonrpc": "2.0", "id": -1, "error": error }).to_string();
        ("503 Service Unavailable", "application/json", body)
    };
    let head = format!("HTTP/1.1 {status}\r\nContent-Type: {content_type}\r\nConnection: close");
    caller
        .write_all(format!("{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len()).as_bytes())?;
    caller.shutdown(Shutdown::Write)?;
    // Closing with bytes unread would reset the connection before the caller has the reply.
    caller.read(&mut request).map(drop)
}
