//! What an application is told, and replies that must not stop the chain.

use serde_json::json;
use sha2::{Digest, Sha256};
use tendermint_proto::v0_38::abci::{RequestFinalizeBlock, ValidatorUpdate};
use tendermint_proto::v0_38::crypto::{PublicKey, public_key::Sum};
use tendermint_proto::v0_38::types::{AbciParams, BlockIdFlag, BlockParams, ConsensusParams};

use crate::bank::GAS;
use crate::common::{duet, text, wait_for, wait_until};
use crate::{commit, edit_genesis, imported, network, route, send, start};

#[test]
fn bytes_that_are_not_text_odd_keys_and_vote_extensions_do_not_stop_the_chain() {
    let mut network = network(1, &[]);
    let banks = start(&mut network, 1);
    let (_, result) = commit(&network, 0, "ann/0/<raw>");
    let mended = format!("ann/0/{}", "\u{fffd}".repeat(5));
    assert_eq!(
        [&result["log"], &result["events"][0]["attributes"][2]["value"]],
        [&json!(mended); 2]
    );
    {
        let reply = &mut banks[0].state().next_reply;
        let abci = Some(AbciParams { vote_extensions_enable_height: 9 });
        reply.consensus_param_updates = Some(ConsensusParams { abci, ..Default::default() });
        let pub_key = Some(PublicKey { sum: Some(Sum::Secp256k1(vec![2; 33])) });
        reply.validator_updates = vec![ValidatorUpdate { pub_key, power: 1 }];
    }
    network.advance(10);
    assert!(network.log(0).contains("vote_extensions_enable_height"));
    assert!(banks[0].state().blocks.iter().all(|block| block.next_validators_hash.len() == 32));
}

#[test]
fn a_wrong_count_of_results_leaves_the_outcome_unknown_and_the_transaction_runs_once() {
    let mut network = network(1, &[]);
    let banks = start(&mut network, 1);
    let (_, result) = commit(&network, 0, "ann/0/unchecked/twin");
    assert_eq!(json!([result["code"], result["codespace"]]), json!([3, "duet"]));
    assert!(result["log"].as_str().unwrap().contains("2 results for 1 transactions"));
    assert_eq!(commit(&network, 0, "ann/0/unchecked/twin").1["code"], 1);
    assert_eq!(banks[0].state().executed.len(), 1);
}

#[test]
fn headers_carry_the_digest_of_a_hash_that_is_too_long_for_them() {
    let mut network = network(1, &["--strict-abci"]);
    let bank = crate::Bank::listen();
    bank.state().hash_padding = 57;
    network.start_with(0, &["--abci", &bank.address]);
    let (height, _) = commit(&network, 0, "ann/0");
    network.stop(0);
    network.start_with(0, &["--abci", &bank.address]);
    network.advance(2);
    let header = network.call(0, &format!("header?height={}", height + 1))["header"].take();
    let hash = [&1_u64.to_be_bytes()[..], &[0; 57]].concat();
    assert_eq!(header["app_hash"], hex::encode_upper(Sha256::digest(hash)));
}

#[test]
fn a_proposal_that_gets_no_verdict_is_rejected() {
    let mut network = network(4, &["--strict-abci"]);
    let banks = start(&mut network, 4);
    network.advance(1);
    send(&network, 0, "ann/0/puzzling");
    let verdicts = || {
        let state = banks[1].state();
        state.processed.iter().filter(|proposal| proposal.txs == ["ann/0/puzzling"]).count()
    };
    wait_until("a second proposal of it", || verdicts() >= 2);
    network.kill(0);
    network.advance(2);
    assert!(banks[1].state().executed.is_empty());
    assert!(network.log(1).contains("neither accepted nor rejected"));
}

#[test]
fn a_proposal_shows_the_transactions_that_its_block_will_execute() {
    let mut network = network(2, &["--strict-abci"]);
    let banks = start(&mut network, 2);
    let heights = [0, 1, 0].map(|node| {
        let (height, _) = commit(&network, node, "ann/0/unchecked");
        // A node that has yet to execute this copy would answer the next with it.
        network.advance(1);
        height
    });
    let mut compared = 0;
    for state in banks.iter().map(|bank| bank.state()) {
        for block in state.blocks.iter().filter(|block| heights.contains(&(block.height as u64))) {
            for proposal in state.processed.iter().filter(|proposal| proposal.hash == block.hash) {
                assert_eq!(proposal.txs, block.txs);
                compared += 1;
            }
        }
    }
    assert_eq!(compared, 3);
}

#[test]
fn new_parameters_hold_from_the_next_height_and_outlast_a_restart() {
    let mut network = network(1, &[]);
    edit_genesis(&network, 1, |genesis| genesis["imported"] = imported(1, -1));
    let banks = start(&mut network, 1);
    let (before, _) = commit(&network, 0, "ann/0/heavy");
    let block = Some(BlockParams { max_bytes: 2000, max_gas: GAS });
    banks[0].state().next_reply.consensus_param_updates =
        Some(ConsensusParams { block, ..Default::default() });
    network.advance(3);
    network.kill(0);
    network.start_with(0, &["--abci", &crate::Bank::listen().address]);
    let gas_at = |height| {
        network.call(0, &format!("consensus_params?height={height}"))["consensus_params"]["block"]["max_gas"].take()
    };
    let has_update = |height: &u64| {
        !network.call(0, &format!("block_results?height={height}"))["consensus_param_updates"]
            .is_null()
    };
    let changed = (before..).find(has_update).unwrap();
    assert_eq!([changed, changed + 1].map(gas_at), ["-1", "10"]);
    for tx in ["ann/1/heavy".into(), format!("bo/0/{}", "x".repeat(2000))] {
        assert_eq!(network.call(0, &route("broadcast_tx_sync", &tx))["codespace"], "duet");
    }
}

fn absent(block: &RequestFinalizeBlock) -> Vec<i64> {
    let votes = block.decided_last_commit.iter().flat_map(|commit| &commit.votes);
    let absent = votes.filter(|vote| vote.block_id_flag == BlockIdFlag::Absent as i32);
    absent.map(|vote| vote.validator.as_ref().unwrap().power).collect()
}

#[test]
fn on_an_imported_chain_the_application_owns_power_and_hears_of_absence_once_it_is_agreed() {
    let mut network = network(4, &[]);
    edit_genesis(&network, 4, |genesis| {
        genesis["imported"] = imported(1, -1);
        (0..4).for_each(|node| genesis["validators"][node]["power"] = (10 + node).into());
    });
    let banks = start(&mut network, 4);
    network.advance(2);
    for change in [&["leave"][..], &["remove", "node1"]] {
        let home = network.home(0);
        duet(&[&["net", "--home", text(&home)], change].concat()).fails(1, &["application alone"]);
    }
    network.kill(0);
    let is_reported = |block: &&RequestFinalizeBlock| absent(block).contains(&10);
    let block =
        wait_for("its absence", || banks[1].state().blocks.iter().find(is_reported).cloned());
    let votes = block.decided_last_commit.unwrap().votes;
    assert!(votes.iter().map(|vote| vote.validator.as_ref().unwrap().power).eq([13, 12, 11, 10]));

    network.advance(3);
    network.stop(1);
    let fresh = crate::Bank::listen();
    network.start_with(1, &["--abci", &fresh.address]);
    assert!(fresh.state().blocks.starts_with(&banks[1].state().blocks));
}

#[test]
fn a_bonded_validator_that_never_joins_is_absent_in_a_replay_too() {
    let mut network = network(1, &[]);
    edit_genesis(&network, 1, |genesis| genesis["imported"] = imported(1, -1));
    let [first, fresh] = [(); 2].map(|()| {
        let bank = crate::Bank::listen();
        let pub_key = Some(PublicKey { sum: Some(Sum::Ed25519(vec![2; 32])) });
        bank.state().next_reply.validator_updates = vec![ValidatorUpdate { pub_key, power: 9 }];
        bank
    });
    network.start_with(0, &["--abci", &first.address]);
    wait_until("its absence", || first.state().blocks.iter().any(|block| absent(block) == [9]));
    network.advance(1);
    network.stop(0);
    network.start_with(0, &["--abci", &fresh.address]);
    assert!(fresh.state().blocks.starts_with(&first.state().blocks));
}

#[test]
fn an_application_that_holds_half_a_block_must_be_restarted_before_its_node() {
    let mut network = network(1, &[]);
    edit_genesis(&network, 1, |genesis| genesis["imported"] = imported(1, -1));
    let banks = start(&mut network, 1);
    network.advance(1);
    banks[0].state().refuses_commits = true;
    network.wait_for_exit(0).fails(1, &["failed to commit"]);
    network.spawn(0, &[]);
    network.wait_for_exit(0).fails(1, &["restart the application"]);
    network.start_with(0, &["--abci", &crate::Bank::listen().address]);
    network.advance(1);
}
