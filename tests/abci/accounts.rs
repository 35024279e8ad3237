//! What becomes of an account's transactions.

use serde_json::json;
use sha2::{Digest, Sha256};

use crate::bank::{GAS, WRONG_NONCE};
use crate::common::{Network, wait_for, wait_until};
use crate::{commit, edit_genesis, imported, network, route, send, start};

fn look_up(network: &Network, node: usize, tx: &str) -> Result<serde_json::Value, String> {
    network.try_call(node, &format!("tx?hash=0x{}", hex::encode(Sha256::digest(tx))))
}

#[test]
fn transactions_execute_in_the_order_in_which_a_validator_or_a_full_node_accepted_them() {
    for mode in [&[][..], &["--strict-abci"]] {
        let mut network = network(4, &[&["--full-nodes", "1"], mode].concat());
        let banks = start(&mut network, 5);
        network.advance(1);
        for nonce in 0..300 {
            if nonce == 150 {
                // It takes with it whatever it has been handed, and its turns fail.
                network.kill(2);
            }
            send(&network, 0, &format!("ann/{nonce}"));
            send(&network, 4, &format!("bo/{nonce}"));
        }
        wait_until("all to execute", || banks[1].state().executed.len() >= 600);
        let failed = banks[1].state().executed.iter().find(|(_, code)| *code != 0).cloned();
        assert_eq!(failed, None);
    }
}

#[test]
fn a_failed_transaction_runs_again_unless_the_genesis_is_of_version_1() {
    for (version, expected) in [(1, json!([1, "duet"])), (2, json!([0, ""]))] {
        let mut network = network(1, &[]);
        edit_genesis(&network, 1, |genesis| genesis["version"] = version.into());
        let _banks = start(&mut network, 1);
        for early in ["ann/1/unchecked", "ann/2/unchecked"] {
            assert_eq!(commit(&network, 0, early).1["code"], WRONG_NONCE);
        }
        commit(&network, 0, "ann/0/unchecked");
        let outcome = |network: &Network, tx| {
            let (_, result) = commit(network, 0, tx);
            json!([result["code"], result["codespace"]])
        };
        assert_eq!(outcome(&network, "ann/1/unchecked"), expected);
        network.stop(0);
        network.start(0);
        assert_eq!(outcome(&network, "ann/2/unchecked"), expected);
        assert_eq!(outcome(&network, "ann/0/unchecked"), json!([1, "duet"]));
        let code = if version == 1 { WRONG_NONCE } else { 0 };
        wait_until("the index", || {
            look_up(&network, 0, "ann/2/unchecked").is_ok_and(|it| it["tx_result"]["code"] == code)
        });
    }
}

#[test]
fn a_waiting_transaction_that_fails_a_later_check_is_dropped_with_the_reason() {
    let mut network = network(1, &[]);
    edit_genesis(&network, 1, |genesis| genesis["imported"] = imported(1, GAS));
    let banks = start(&mut network, 1);
    // One goes in each block, so the last must wait.
    let call = |tx: String| json!({"id": 1, "method": "broadcast_tx_sync", "params": [crate::routes::base64(&tx)]});
    let calls: Vec<_> =
        (0..200).map(|nonce| format!("ann/{nonce}")).chain(["bo/0".into()]).map(call).collect();
    let agent = ureq::Agent::config_builder().proxy(None).build().new_agent();
    agent.post(network.rpc_url(0)).send(json!(calls).to_string()).unwrap();
    banks[0].state().frozen = "bo".into();
    let why = wait_for("the drop", || {
        look_up(&network, 0, "bo/0").err().filter(|why| why.contains("dropped"))
    });
    assert!(why.contains("not found") && why.contains("code 7") && why.contains("frozen"), "{why}");
    wait_until("the others", || banks[0].state().executed.len() == 200);
    assert!(banks[0].state().executed.iter().all(|(tx, code)| tx.starts_with("ann") && *code == 0));
}

#[test]
fn a_client_hears_that_prepare_proposal_left_its_transaction_out() {
    let mut network = network(2, &["--strict-abci", "--full-nodes", "1"]);
    let _banks = start(&mut network, 3);
    network.advance(1);
    send(&network, 0, "ann/0/unwanted");
    assert_eq!(commit(&network, 0, "bo/0").1["code"], 0);
    for (node, tx, why) in
        [(0, "cy/0/unwanted", "PrepareProposal"), (2, "di/0/unwanted", "passing it over")]
    {
        let error = network.try_call(node, &route("broadcast_tx_commit", tx)).unwrap_err();
        assert!(error.contains("did not execute") && error.contains(why), "{error}");
        assert!(look_up(&network, node, tx).unwrap_err().contains(why));
    }
}

#[test]
fn blocks_are_filled_by_gas_whichever_node_or_route_took_the_transactions() {
    let mut network = network(3, &[]);
    edit_genesis(&network, 3, |genesis| genesis["imported"] = imported(1, 5 * GAS));
    let banks = start(&mut network, 3);
    let refusal = network.call(0, &route("broadcast_tx_sync", "di/0/heavy"));
    assert_eq!(refusal["log"], "gas wanted 100 is greater than max gas 50");
    for nonce in 0..30 {
        send(&network, 0, &format!("ann/{nonce}"));
        send(&network, 1, &format!("bo/{nonce}"));
    }
    network.submit(2, &(0..40).map(|account| format!("{account}/0\n")).collect::<String>());
    wait_until("all to execute", || banks[0].state().executed.len() >= 100);
    assert_eq!(banks[0].state().blocks.iter().map(|block| block.txs.len()).max(), Some(5));
}
