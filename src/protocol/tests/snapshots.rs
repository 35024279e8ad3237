//! The trusted block, and when a replica gives way to a snapshot.

use std::sync::Arc;

use super::*;
use crate::chain::{BlockId, Hash, Signer};
use crate::protocol::state_sync::{Manifest, Offer, SnapshotMessage, Trust};

#[test]
fn a_node_halts_before_it_commits_another_block_in_the_place_of_the_trusted_one() {
    for (is_right, committed) in [(true, 3), (false, 1)] {
        let mut bench = Bench::new(params(Profile::Tuned), 3);
        let chain = bench.script.chain(3, 1000);
        let block = if is_right { chain[1].header.id() } else { BlockId([7; 32]) };
        bench.limits.trust = Some(Trust { height: Height(2), block });
        bench.restart();
        for block in &chain {
            bench.receive(0, bench.script.commit(&[0, 1, 2], block));
            bench.receive_chunks(0, block, block.header.all_chunks());
        }
        assert_eq!(bench.committed.len(), committed);
        assert_eq!(matches!(bench.halt, Some(Halt::Untrusted { .. })), !is_right);
    }
}

/// The script's genesis is decades old.
fn trusting_bench() -> Bench {
    let mut bench = Bench::new(params(Profile::Tuned), 3);
    bench.limits.trust_period_s = u64::MAX;
    bench.restart();
    bench
}

/// Its peers have dropped its next block, and vouch for a snapshot of the chain with this genesis.
fn is_stranded(bench: &mut Bench, genesis: BlockId) -> bool {
    let time_ms = bench.now().unix_ms;
    let manifest = Arc::new(Manifest::new(Height(100), time_ms, 1, &[Hash([1; 32])]).0);
    let message = manifest.signed_bytes(&bench.script.genesis.chain_id, genesis);
    let voucher = |peer| (bench.script.id(peer), bench.script.keys(peer).sign_identity(&message));
    let offer = Arc::new(Offer { manifest, vouchers: bench.others().map(voucher).collect() });
    bench.others().for_each(|peer| bench.connect(peer, (90, 110)));
    bench.receive(0, Control::GREETING);
    for _ in 0..10 {
        bench.wait(SECOND);
        bench.receive(0, SnapshotMessage::Offer(Arc::clone(&offer)));
    }
    bench.stranded
}

#[test]
fn vouchers_of_another_network_with_the_same_name_and_keys_count_for_nothing() {
    let [mut bench, mut other] = [trusting_bench(), trusting_bench()];
    let genesis = bench.script.genesis.id();
    assert!(is_stranded(&mut bench, genesis));
    assert!(!is_stranded(&mut other, BlockId([7; 32])));
}

#[test]
fn a_node_whose_key_is_in_use_elsewhere_does_not_start_afresh_from_a_snapshot() {
    let mut bench = trusting_bench();
    let elsewhere = bench.script.votes(&[3], nil(bench.script.first_block().subject(0, Prevote)));
    bench.receive(1, Control::CheckedVotes(elsewhere));
    let genesis = bench.script.genesis.id();
    assert!(!is_stranded(&mut bench, genesis));
    assert!(bench.replica.problems().contains(&Problem::KeyInUseElsewhere));
}
