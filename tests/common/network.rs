//! The homes of a local network, and whichever of its nodes are running.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use base64::Engine;
use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use super::{Ports, Process, Run, command, duet, temp_dir, text, wait_until};

/// So that a failed round costs under a second, and an idle chain keeps moving.
const SHORT_TIMERS: [&str; 3] =
    ["consensus.delta_ms=150", "consensus.tree_timer_ms=300", "consensus.heartbeat_ms=200"];

pub struct Network {
    // Before the directory and the ports, so that the nodes go first.
    nodes: Vec<Option<Process>>,
    dir: TempDir,
    ports: Ports,
}

impl Network {
    /// No node runs until it is started.
    pub fn new(validators: usize) -> Self {
        Self::with(validators, &[])
    }

    /// `flags` are those of `duet testnet`.
    pub fn with(validators: usize, flags: &[&str]) -> Self {
        let (dir, ports) = (temp_dir(), Ports::claim());
        let (count, base) = (validators.to_string(), ports.base.to_string());
        let mut args = vec!["testnet", "--out", text(dir.path())];
        args.extend(["--validators", &count, "--base-port", &base]);
        args.extend(SHORT_TIMERS.iter().flat_map(|setting| ["--set", setting]));
        duet(&[&args, flags].concat()).ok();
        let nodes = fs::read_dir(dir.path()).unwrap().map(|_| None).collect();
        Self { nodes, dir, ports }
    }

    /// A place for the test's own files.
    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn home(&self, node: usize) -> PathBuf {
        self.path(&format!("node{node}"))
    }

    pub fn p2p_port(&self, node: usize) -> u16 {
        self.ports.base + 10 * node as u16
    }

    pub fn rpc_url(&self, node: usize) -> String {
        format!("http://127.0.0.1:{}", self.p2p_port(node) + 1)
    }

    /// Sets a key of the node's config, as in `storage.retain_blocks=10`.
    pub fn configure(&self, node: usize, setting: &str) {
        duet(&["init", "--home", text(&self.home(node)), "--config", setting]).ok();
    }

    /// Starts the node without waiting for anything.
    pub fn spawn(&mut self, node: usize, flags: &[&str]) {
        assert!(self.nodes[node].is_none(), "node {node} is running");
        let home = self.home(node);
        self.nodes[node] = Some(Process::duet(&[&["run", "--home", text(&home)], flags].concat()));
    }

    /// Returns once the node answers.
    pub fn start(&mut self, node: usize) {
        self.start_with(node, &[]);
    }

    pub fn start_with(&mut self, node: usize, flags: &[&str]) {
        self.spawn(node, flags);
        self.wait_for_rpc(node);
    }

    /// Starts the node through a shell script, in which `"$@"` is its command.
    pub fn spawn_in_shell(&self, node: usize, script: &str) -> Process {
        let (duet, home) = (env!("CARGO_BIN_EXE_duet"), self.home(node));
        Process::spawn(command("sh").args(["-c", script, "sh", duet, "run", "--home", text(&home)]))
    }

    /// The same, but it returns once the node answers.
    pub fn start_in_shell(&mut self, node: usize, script: &str) {
        self.nodes[node] = Some(self.spawn_in_shell(node, script));
        self.wait_for_rpc(node);
    }

    /// Starts all that are not running.
    pub fn start_all(&mut self) {
        let down: Vec<_> = (0..self.nodes.len()).filter(|n| self.nodes[*n].is_none()).collect();
        down.iter().for_each(|node| self.spawn(*node, &[]));
        down.iter().for_each(|node| self.wait_for_rpc(*node));
    }

    fn wait_for_rpc(&mut self, node: usize) {
        wait_until(&format!("node {node} to answer"), || {
            assert!(self.process(node).is_running(), "node {node} has ended");
            self.try_call(node, "health").is_ok()
        });
    }

    pub fn running(&self) -> Vec<usize> {
        (0..self.nodes.len()).filter(|node| self.nodes[*node].is_some()).collect()
    }

    pub fn process(&mut self, node: usize) -> &mut Process {
        self.nodes[node].as_mut().expect("the node was not started")
    }

    /// With SIGKILL.
    pub fn kill(&mut self, node: usize) {
        self.process(node).signal(Signal::KILL);
        self.nodes[node] = None;
    }

    /// With SIGTERM, which must end it cleanly.
    #[track_caller]
    pub fn stop(&mut self, node: usize) -> Run {
        self.process(node).signal(Signal::TERM);
        self.wait_for_exit(node).ok()
    }

    #[track_caller]
    pub fn wait_for_exit(&mut self, node: usize) -> Run {
        self.nodes[node].take().expect("the node was not started").wait()
    }

    /// Since the node last started.
    pub fn log(&self, node: usize) -> String {
        self.nodes[node].as_ref().map(Process::log).unwrap_or_default()
    }

    /// The body of the reply, whatever its status.
    pub fn get(&self, node: usize, route: &str) -> Result<String, String> {
        let config = ureq::Agent::config_builder().http_status_as_error(false).proxy(None);
        let agent = config.timeout_global(Some(Duration::from_secs(60))).build().new_agent();
        let reply =
            agent.get(format!("{}/{}", self.rpc_url(node), route.replace('"', "%22"))).call();
        let body = reply.and_then(|r| r.into_body().with_config().limit(u64::MAX).read_to_string());
        body.map_err(|error| error.to_string())
    }

    /// The result of a JSON-RPC route such as `commit?height=2`.
    pub fn try_call(&self, node: usize, route: &str) -> Result<Value, String> {
        let body = self.get(node, route)?;
        let mut reply: Value = serde_json::from_str(&body).map_err(|_| body.clone())?;
        reply.get_mut("result").map(Value::take).ok_or(body)
    }

    #[track_caller]
    pub fn call(&self, node: usize, route: &str) -> Value {
        self.try_call(node, route).unwrap_or_else(|error| panic!("node {node}, {route}: {error}"))
    }

    /// One sample, named with its labels as `/metrics` writes them.
    #[track_caller]
    pub fn metric(&self, node: usize, name: &str) -> f64 {
        self.metrics(node, [name])[0]
    }

    /// Samples of one moment.
    #[track_caller]
    pub fn metrics<const N: usize>(&self, node: usize, names: [&str; N]) -> [f64; N] {
        let page = self.get(node, "metrics").unwrap();
        names.map(|name| {
            let value = page.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
            value.unwrap_or_else(|| panic!("there is no {name}")).parse().unwrap()
        })
    }

    /// The built-in application's value for `key`; empty if there is none.
    #[track_caller]
    pub fn query(&self, node: usize, key: &str) -> String {
        let reply = self.call(node, &format!("abci_query?data=0x{}", hex::encode(key)));
        let value = reply["response"]["value"].as_str().unwrap_or_default();
        String::from_utf8(base64::engine::general_purpose::STANDARD.decode(value).unwrap()).unwrap()
    }

    /// Submits the lines through `node`, and returns the report once all have committed.
    #[track_caller]
    pub fn submit(&self, node: usize, lines: &str) -> Value {
        let file = tempfile::NamedTempFile::new_in(self.dir.path()).unwrap();
        fs::write(&file, lines).unwrap();
        duet(&["submit", "--json", "--rpc", &self.rpc_url(node), text(file.path())]).ok().json()
    }

    /// Keeps up a load through these nodes, until dropped.
    pub fn load(&self, nodes: &[usize], rate: u32) -> Process {
        self.load_of(nodes, rate, 200)
    }

    pub fn load_of(&self, nodes: &[usize], rate: u32, tx_bytes: usize) -> Process {
        let tx_bytes = tx_bytes.to_string();
        let urls = nodes.iter().map(|node| self.rpc_url(*node)).collect::<Vec<_>>().join(",");
        let flags = ["--tx-bytes", &tx_bytes, "--duration", "5m", "--warmup", "0s", "--json"];
        Process::duet(
            &[&["load", "--rpc", &urls, "--rate", &rate.to_string()], &flags[..]].concat(),
        )
    }

    #[track_caller]
    pub fn height(&self, node: usize) -> u64 {
        let status = self.call(node, "status");
        status["sync_info"]["latest_block_height"].as_str().unwrap().parse().unwrap()
    }

    #[track_caller]
    pub fn wait_for_height(&self, node: usize, height: u64) {
        wait_until(&format!("node {node} to reach height {height}"), || {
            self.height(node) >= height
        });
    }

    /// Waits until every running node is `heights` past the foremost, and compares their chains.
    #[track_caller]
    pub fn advance(&self, heights: u64) -> u64 {
        let nodes = self.running();
        let height = nodes.iter().map(|node| self.height(*node)).max().unwrap() + heights;
        let id_at = |node: &usize| {
            self.wait_for_height(*node, height);
            let mut commit = self.call(*node, &format!("commit?height={height}"));
            commit["signed_header"]["commit"]["block_id"]["hash"].take()
        };
        let ids: Vec<Value> = nodes.iter().map(id_at).collect();
        assert!(ids.iter().all(|id| id.is_string() && *id == ids[0]), "at {height}: {ids:?}");
        height
    }
}
