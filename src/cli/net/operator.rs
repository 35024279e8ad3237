//! Signing requests with a home's keys, and waiting for them to take effect.

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::json;

use crate::chain::{ChainId, Entry, Height, Keys, NewKeys, NodeId, Request, Signer};
use crate::lab::{Client, Progress};
use crate::node::Home;
use crate::node::rpc::membership::{NetworkState, RequestState};
use crate::protocol::OperationRefusal;

const POLL_PERIOD: Duration = Duration::from_millis(200);

/// How long a node that was started just before the command gets to open its port.
const START_PATIENCE: Duration = Duration::from_secs(5);

/// How many failed calls are put down to a restart of the node.
const RESTART_POLLS: u32 = 50;

pub struct Operator {
    node: Client,
    keys: Keys,
    chain: ChainId,
    since: Instant,
    timeout: Duration,
    progress: Progress,
    /// The height of the block that carried the last request.
    entered_at: Option<Height>,
}

pub fn node_of(home: &Home) -> Result<Client> {
    Ok(Client::of_listener(home.read_config()?.rpc.listen))
}

impl Operator {
    /// The chain id comes from the home, so that a node cannot make these keys sign for another chain.
    pub fn new(home: &Home, node: Client, timeout: Duration) -> Result<Self> {
        let (keys, chain) = (home.read_keys()?, home.read_genesis()?.chain_id);
        let (progress, since) = (Progress::new(None), Instant::now());
        while node.call("health").is_err() && since.elapsed() < START_PATIENCE.min(timeout) {
            std::thread::sleep(POLL_PERIOD);
        }
        Ok(Self { node, keys, chain, since, timeout, progress, entered_at: None })
    }

    pub fn id(&self) -> NodeId {
        self.keys.id()
    }

    pub fn note(&self, line: &str) {
        self.progress.note(line);
    }

    pub fn finish(self) -> Option<Height> {
        self.entered_at
    }

    pub fn join_request(&self, entry: Entry, visible_links: Option<u16>) -> Request {
        Request::join(&self.chain, &self.keys, entry, visible_links)
    }

    pub fn rekey_request(&self, new: &Keys) -> Request {
        Request::Rekey(Box::new(NewKeys::new(&self.chain, &self.id(), new)))
    }

    /// Like [`Self::wait_for`], of a node that may be away for a moment.
    pub fn wait_across_restart(
        &self,
        what: &str,
        holds: impl Fn(&NetworkState) -> bool,
    ) -> Result<NetworkState> {
        self.poll(what, || Ok(self.node.network().ok().filter(&holds)))
    }

    pub fn caught_up(&self) -> Result<NetworkState> {
        self.wait_for("the node to catch up", |network| !network.catching_up)
    }

    /// The network, at a moment when no decided view waits to come into force.
    pub fn settled(&self) -> Result<NetworkState> {
        self.wait_for("a decided view to come into force", |network| {
            network.view == network.latest_view
        })
    }

    pub fn wait_for(
        &self,
        what: &str,
        holds: impl Fn(&NetworkState) -> bool,
    ) -> Result<NetworkState> {
        self.poll(what, || {
            let network = self.node.network()?;
            ensure!(
                network.chain_id == self.chain,
                "{} is on chain {:.50?}, but the home's genesis is of {:?}; check --rpc",
                self.node,
                network.chain_id.0,
                self.chain.0
            );
            Ok(holds(&network).then_some(network))
        })
    }

    /// Returns once the block that carries `request` has executed.
    pub fn submit(&mut self, request: Request) -> Result<()> {
        let network = self.caught_up()?;
        ensure!(
            request.rules() <= network.agreements.rules,
            OperationRefusal::NeedsRules(request.rules())
        );
        // New keys may come into force between two looks, and the node restarts then.
        let (may_restart, accepted) = (matches!(request, Request::Rekey(_)), Cell::new(false));
        let signed = request.sign(&self.chain, &self.keys, network.height);
        let retries = Cell::new(0);
        let params = json!({"request": hex::encode(borsh::to_vec(&signed)?)});
        let height = self.poll("a block to carry the request", || {
            let reply = match self.node.post("broadcast_request", params.clone()) {
                Err(_)
                    if may_restart
                        && accepted.get()
                        && retries.replace(retries.get() + 1) < RESTART_POLLS =>
                {
                    return Ok(None);
                }
                reply => reply?,
            };
            let state: RequestState = serde_json::from_value(reply)
                .with_context(|| format!("{} gave an odd reply", self.node))?;
            accepted.set(true);
            Ok(state.height)
        })?;
        self.entered_at = Some(height);
        Ok(())
    }

    fn poll<T>(&self, what: &str, probe: impl Fn() -> Result<Option<T>>) -> Result<T> {
        loop {
            if let Some(found) = probe()? {
                return Ok(found);
            }
            ensure!(
                self.since.elapsed() < self.timeout,
                "gave up waiting for {what} after {}; a request that was sent may still count, so see `duet net show`",
                humantime::format_duration(self.timeout)
            );
            self.progress.update(0, format!("waiting for {what}"));
            std::thread::sleep(POLL_PERIOD);
        }
    }
}
