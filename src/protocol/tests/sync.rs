//! Catching up among missing, silent and lying peers.

use std::collections::BTreeSet;

use super::*;

const LENGTH: u64 = 60;
const GUEST: usize = 9;

fn newcomer() -> (Bench, Vec<Block>) {
    let bench = Bench::alone(params(Profile::Tuned), 4, 3);
    let chain = bench.script.chain(LENGTH as usize, 1000);
    (bench, chain)
}

fn is_catching_up(bench: &Bench) -> bool {
    bench.replica.snapshot().catching_up
}

/// Lets `good` peers answer until the chain is committed, and returns those that were asked. The
/// node must say all along that it is behind.
fn catch_up(
    bench: &mut Bench,
    chain: &[Block],
    good: &[usize],
    limit: Duration,
) -> BTreeSet<usize> {
    let (deadline, mut asked) = (bench.now().moment + limit, BTreeSet::new());
    bench.wait(SECOND);
    while bench.committed.len() < chain.len() {
        assert!(
            is_catching_up(bench) && bench.now().moment < deadline,
            "at {}",
            bench.committed.len()
        );
        for (peer, message) in std::mem::take(&mut bench.sent) {
            match message {
                _ if !good.contains(&peer) => {}
                Message::Control(Control::WantCommit(height)) => {
                    asked.insert(peer);
                    bench.receive(
                        peer,
                        bench.script.commit(&[0, 1, 2], &chain[height.0 as usize - 1]),
                    );
                }
                Message::Control(Control::Want { height, chunks, .. }) => {
                    bench.receive_chunks(peer, &chain[height.0 as usize - 1], chunks);
                }
                _ => {}
            }
        }
        bench.wait(Duration::from_millis(50));
    }
    assert!(bench.committed.iter().copied().eq((1..=LENGTH).map(Height)));
    asked
}

#[test]
fn a_node_without_peers_says_so_and_then_fetches_from_all_that_appear() {
    let (mut bench, chain) = newcomer();
    bench.wait(60 * SECOND);
    assert!(is_catching_up(&bench));
    (0..3).for_each(|peer| bench.connect(peer, (1, LENGTH)));
    assert_eq!(catch_up(&mut bench, &chain, &[0, 1, 2], 3 * SECOND).len(), 3);
    assert!(!is_catching_up(&bench));
}

#[test]
fn silent_and_lying_peers_delay_a_sync_by_a_bounded_time() {
    let (mut bench, chain) = newcomer();
    bench.connect(0, (1, LENGTH));
    bench.connect(1, (1, u64::MAX));
    bench.wait(20 * SECOND);
    assert!(is_catching_up(&bench));
    bench.connect(2, (1, LENGTH));
    catch_up(&mut bench, &chain, &[2], 30 * SECOND);
    assert!(!is_catching_up(&bench));
}

#[test]
fn a_peer_that_has_failed_to_answer_is_not_waited_for_once_another_has_the_block() {
    let (mut bench, _) = newcomer();
    bench.connect(0, (1, LENGTH));
    bench.wait(2 * SECOND);
    bench.connect(1, (1, LENGTH));
    bench.wait(SECOND / 20);
    assert!(bench.controls().any(|sent| sent == (1, &Control::WantCommit(Height(1)))));
}

#[test]
fn a_certificate_short_of_a_quorum_costs_its_sender_the_link() {
    let (mut bench, chain) = newcomer();
    bench.connect(1, (1, LENGTH));
    bench.receive(1, bench.script.commit(&[0, 1], &chain[0]));
    assert_eq!(bench.dropped, [(1, Offence::BadSignature)]);
}

#[test]
fn a_node_that_starts_one_block_behind_never_claims_to_be_level() {
    let (mut bench, _) = newcomer();
    bench.connect(0, (1, 1));
    assert!(is_catching_up(&bench));
}

#[test]
fn a_node_that_falls_one_block_behind_notices_and_says_so() {
    let (mut bench, _) = newcomer();
    bench.connect_all();
    assert!(!is_catching_up(&bench));
    bench.claims.insert(0, (1, 1));
    bench.wait(SECOND * 3 / 2);
    assert!(is_catching_up(&bench));
    assert!(bench.controls().any(|sent| sent == (0, &Control::WantCommit(Height(1)))));
}

#[test]
fn claims_that_cannot_be_held_to_account_do_not_make_a_current_node_look_behind() {
    let (mut bench, chain) = newcomer();
    bench.connect_all();
    bench.receive_block(&chain[0]);
    bench.receive_votes([0, 1, 2], chain[0].subject(0, Precommit));
    bench.connect(1, (1000, 2000));
    bench.connect(GUEST, (1, 2000));
    assert!(!is_catching_up(&bench));
    // With no block for this long, the claim may well be true.
    bench.wait(8 * SECOND);
    assert!(is_catching_up(&bench));
}

#[test]
fn a_node_that_every_peer_has_pruned_past_says_so() {
    let (mut bench, _) = newcomer();
    bench.connect(0, (500, 900));
    bench.connect(1, (400, 900));
    bench.wait(60 * SECOND);
    let problem = Problem::TooFarBehind { needed: Height(1), earliest_offered: Height(400) };
    assert_eq!(bench.replica.problems(), [problem]);
    assert!(is_catching_up(&bench));
}

#[test]
fn one_validators_claim_does_not_make_a_current_node_look_behind_but_two_do() {
    let (mut bench, chain) = newcomer();
    bench.connect_all();
    bench.receive_block(&chain[0]);
    bench.receive_votes([0, 1, 2], chain[0].subject(0, Precommit));
    bench.connect(1, (1, 2000));
    assert!(!is_catching_up(&bench));
    bench.connect(2, (1, 2000));
    assert!(is_catching_up(&bench));
}

#[test]
fn a_guests_certificates_cost_no_checks_unless_it_was_asked() {
    let (mut bench, chain) = newcomer();
    bench.connect(GUEST, (1, 0));
    let certificate = bench.script.certificate(&[0, 1, 2], chain[0].subject(0, Precommit));
    bench.receive(GUEST, Control::Certificate(certificate));
    bench.receive(GUEST, bench.script.commit(&[0, 1, 2], &chain[0]));
    assert_eq!(bench.replica.snapshot().counters.signature_checks, 0);
}

#[test]
fn guests_that_claim_the_chain_are_passed_over_for_a_validator() {
    let (mut bench, chain) = newcomer();
    bench.connect(0, (1, LENGTH));
    (GUEST..GUEST + 16).for_each(|guest| bench.connect(guest, (1, LENGTH)));
    catch_up(&mut bench, &chain, &[0], 3 * SECOND);
}

#[test]
fn a_validator_may_vote_at_the_first_of_many_heights_that_commit_at_once() {
    let (mut bench, chain) = newcomer();
    bench.connect_all();
    bench.receive(0, Control::Proposal(bench.script.proposal(&chain[0])));
    let lag = bench.script.genesis.params.consensus.execution_lag as usize;
    for block in &chain[..lag] {
        bench.receive(0, bench.script.commit(&[0, 1, 2], block));
    }
    for block in chain[..lag].iter().rev() {
        bench.receive_chunks(0, block, block.header.all_chunks());
    }
    assert_eq!(bench.committed.len(), lag);
    assert_eq!(bench.own_votes()[0], chain[0].subject(0, Prevote));
}
