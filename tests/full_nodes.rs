//! What becomes of the transactions that a full node hands to a validator.

mod common;

use std::sync::Arc;

use common::{Network, wait_until, with_reader};
use duet::app::{Answer, AppError, AppInfo, AppReader, Query, TxResult};

const VALIDATOR: usize = 0;
const FULL_NODE: usize = 1;

/// Refuses what starts with `bad`, which the full node's own key-value store accepts.
struct Choosy {
    store: Arc<dyn AppReader>,
    inline: bool,
}

impl AppReader for Choosy {
    fn info(&self) -> Result<AppInfo, AppError> {
        self.store.info()
    }

    fn query(&self, query: &Query) -> Result<Answer, AppError> {
        self.store.query(query)
    }

    fn check_txs(&self, txs: &[&[u8]]) -> Result<Vec<TxResult>, AppError> {
        let check =
            |tx: &&[u8]| TxResult { code: tx.starts_with(b"bad").into(), ..TxResult::default() };
        Ok(txs.iter().map(check).collect())
    }

    fn checks_inline(&self) -> bool {
        self.inline
    }
}

/// Heights pass quickly, since a full node counts in them how long it has waited.
fn start(inline: bool) -> (duet::Node, Network) {
    let fast = ["--set", "consensus.heartbeat_ms=10", "--set", "consensus.min_block_gap_ms=10"];
    let mut network = Network::with(1, &[&["--full-nodes", "1"], &fast[..]].concat());
    let validator = with_reader(&network.home(VALIDATOR), |store| Choosy { store, inline });
    network.start(FULL_NODE);
    (validator, network)
}

/// Returns once the full node has taken `txs`, as one batch.
fn hand_in(network: &Network, txs: &[&str]) {
    let mut body = Vec::new();
    txs.iter().for_each(|tx| duet::internals::append_tx(&mut body, tx.as_bytes()));
    let agent = ureq::Agent::config_builder().proxy(None).build().new_agent();
    agent.post(format!("{}/v1/txs", network.rpc_url(FULL_NODE))).send(&body[..]).unwrap();
}

#[test]
fn a_batch_that_passes_the_validators_check_commits_under_its_own_id() {
    let (_validator, network) = start(false);
    // The command follows its batch through the feed, by id.
    network.submit(FULL_NODE, "a=1\nb=2\n");
    assert_eq!(network.query(FULL_NODE, "b"), "2");
}

#[test]
fn of_a_mixed_batch_the_good_commits_once_and_the_rest_is_given_up() {
    for inline in [false, true] {
        let (_validator, network) = start(inline);
        hand_in(&network, &["bad1=1", "a=1", "bad2=2", "b=2"]);
        wait_until("the good to commit", || network.query(FULL_NODE, "b") == "2");
        assert_eq!(["a", "bad1", "bad2"].map(|key| network.query(FULL_NODE, key)), ["1", "", ""]);

        let metric = |name| network.metric(FULL_NODE, name);
        wait_until("the rest to be given up", || metric("duet_abandoned_txs_total") > 0.0);
        wait_until("the mempool to empty", || metric("duet_mempool_txs") == 0.0);
        assert_eq!(metric("duet_abandoned_txs_total"), 2.0);
        assert_eq!(metric("duet_executed_txs_total"), 2.0);
        assert!(network.metric(VALIDATOR, "duet_refused_peer_txs_total") >= 2.0);
    }
}
