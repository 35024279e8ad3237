//! Counting votes, and the votes that must not count.

use std::sync::Arc;

use super::*;
use crate::chain::{
    Bitmap, BlockId, Complaint, MockVerifier, Operation, Signature, SignedComplaint, Signer,
};
use crate::protocol::Votes;

fn with_prevoted_block(profile: Profile) -> (Bench, Block) {
    let mut bench = Bench::new(params(profile), 3);
    let block = bench.script.first_block();
    bench.receive_block(&block);
    assert_eq!(bench.own_votes(), [block.subject(0, Prevote)]);
    (bench, block)
}

fn forged(bench: &Bench, signer: usize, subject: Subject) -> Control {
    let signatures = vec![(bench.script.index(signer), Signature([7; 96]))];
    Control::Votes(Arc::new(Votes { subject, signatures }))
}

fn signatures(bench: &Bench) -> usize {
    bench.disk.records.iter().filter(|it| !matches!(it, crate::chain::Record::Pause { .. })).count()
}

#[test]
fn a_quorum_takes_one_check_of_the_sum() {
    let (mut bench, block) = with_prevoted_block(Profile::Tuned);
    let before = bench.replica.snapshot().counters.signature_checks;
    bench.receive_votes([0, 1, 2], block.subject(0, Prevote));
    bench.receive_votes([0, 1, 2], block.subject(0, Precommit));
    assert_eq!(bench.committed, [Height(1)]);
    assert_eq!(bench.replica.snapshot().counters.signature_checks, before + 2);
}

#[test]
fn a_signer_never_counts_twice() {
    for profile in [Profile::Tuned, Profile::Paper] {
        let (mut bench, block) = with_prevoted_block(profile);
        let twice = bench.script.votes(&[0, 0], block.subject(0, Prevote));
        for from in 0..3 {
            bench.receive(from, Control::Votes(twice.clone()));
            bench.receive(from, Control::CheckedVotes(twice.clone()));
        }
        bench.wait(SECOND);
        assert_eq!(bench.own_votes().len(), 1);
        bench.receive_votes([1], block.subject(0, Prevote));
        assert_eq!(bench.own_votes().last(), Some(&block.subject(0, Precommit)));
    }
}

#[test]
fn a_bad_signature_in_a_sum_costs_its_sender_the_link_and_the_rest_still_count() {
    let (mut bench, block) = with_prevoted_block(Profile::Tuned);
    let prevote = block.subject(0, Prevote);
    bench.receive(1, forged(&bench, 1, prevote));
    bench.receive_votes([0], prevote);
    assert_eq!(
        (&bench.dropped[..], bench.own_votes().len()),
        (&[(1, Offence::BadSignature)][..], 1)
    );
    bench.receive_votes([2], prevote);
    assert_eq!(bench.own_votes().last(), Some(&block.subject(0, Precommit)));
}

#[test]
fn a_forgery_in_this_nodes_name_is_neither_passed_on_nor_believed() {
    let mut bench = Bench::new(params(Profile::Paper), 3);
    let block = bench.script.first_block();
    bench.receive(1, forged(&bench, 3, nil(block.subject(0, Prevote))));
    bench.wait(SECOND);
    bench.receive_block(&block);
    assert_eq!(bench.own_votes(), [block.subject(0, Prevote)]);
}

#[test]
fn a_signer_whose_name_a_relay_has_forged_counts_at_once_after_a_vote_proves_valid() {
    let mut bench = Bench::new(params(Profile::Paper), 3);
    let blocks = bench.script.chain(2, 1000);
    bench.receive(1, forged(&bench, 0, blocks[0].subject(0, Prevote)));
    for (height, block) in blocks.iter().enumerate() {
        bench.receive_block(block);
        bench.receive_votes([1, 0], block.subject(0, Prevote));
        bench.receive_votes([1, 0], block.subject(0, Precommit));
        // The first block waits until the stalled node checks each vote.
        assert_eq!(bench.committed.len(), 2 * height);
        bench.wait(SECOND);
    }
}

#[test]
fn a_vote_under_its_key_that_it_never_cast_stops_a_node_from_signing() {
    let (mut bench, block) = with_prevoted_block(Profile::Tuned);
    let elsewhere = bench.script.votes(&[3], nil(block.subject(0, Precommit)));
    bench.receive(1, Control::CheckedVotes(elsewhere));
    assert!(bench.notices.contains(&Notice::KeyInUseElsewhere { height: Height(1) }));

    bench.receive_votes([0, 1, 2], block.subject(0, Prevote));
    bench.receive_votes([0, 1, 2], block.subject(0, Precommit));
    bench.wait(20 * SECOND);
    assert_eq!((signatures(&bench), &bench.committed[..]), (1, &[Height(1)][..]));
}

#[test]
fn a_node_told_to_resume_signing_is_not_stopped_again_by_the_same_vote() {
    let mut bench = Bench::new(params(Profile::Tuned), 3);
    let block = bench.script.first_block();
    let elsewhere = Control::CheckedVotes(bench.script.votes(&[3], nil(block.subject(0, Prevote))));
    bench.receive(1, elsewhere.clone());
    assert_eq!(bench.replica.problems(), [Problem::KeyInUseElsewhere]);

    bench.restart_resuming_signing();
    bench.receive(1, elsewhere);
    bench.receive_block(&block);
    assert_eq!((bench.replica.problems(), signatures(&bench)), (vec![], 1));
}

#[test]
fn a_node_that_was_reset_cannot_be_told_to_sign_where_its_vote_log_has_dropped_votes() {
    let mut bench = Bench::new(params(Profile::Tuned), 3);
    let chain = bench.script.chain(2, 1000);
    bench.disk.forgotten_to = Height(1);
    bench.restart_resuming_signing();
    bench.receive_block(&chain[0]);
    bench.receive_votes([0, 1, 2], chain[0].subject(0, Prevote));
    bench.receive_votes([0, 1, 2], chain[0].subject(0, Precommit));
    bench.receive_block(&chain[1]);
    assert_eq!(bench.own_votes(), [chain[1].subject(0, Prevote)]);
}

#[test]
fn a_node_that_was_reset_is_not_stopped_by_a_vote_that_its_vote_log_has_dropped() {
    let mut bench = Bench::new(params(Profile::Tuned), 3);
    let block = bench.script.first_block();
    bench.disk.forgotten_to = Height(1);
    bench.restart();
    bench.receive(1, Control::CheckedVotes(bench.script.votes(&[3], block.subject(0, Prevote))));
    assert_eq!(bench.replica.problems(), []);
}

#[test]
fn a_node_that_lost_its_vote_log_sits_out_the_heights_it_may_have_signed() {
    let mut bench = Bench::new(params(Profile::Tuned), 3);
    let chain = bench.script.chain(2, 1000);
    bench.receive(0, bench.script.commit(&[0, 1, 3], &chain[0]));
    bench.receive_chunks(0, &chain[0], chain[0].header.all_chunks());
    bench.receive_block(&chain[1]);
    let until = Height(1).plus(bench.script.genesis.params.consensus.execution_lag.into());
    assert!(bench.notices.contains(&Notice::SigningPaused { until }));
    assert_eq!((signatures(&bench), &bench.committed[..]), (0, &[Height(1)][..]));
}

#[test]
fn votes_for_far_rounds_heights_and_parents_leave_memory_flat_and_skipping_intact() {
    let (mut bench, block) = with_prevoted_block(Profile::Tuned);
    let flood = |bench: &mut Bench, numbers: std::ops::Range<u32>| {
        for number in numbers {
            let mut subjects = [block.subject(0, Prevote); 4];
            subjects[0].round = Round(number);
            subjects[1].instance.height = Height(number.into());
            subjects[2].instance.parent.0[..4].copy_from_slice(&number.to_le_bytes());
            subjects[3].block = Some(BlockId(subjects[2].instance.parent.0));
            for votes in subjects.map(|subject| bench.script.votes(&[1], subject)) {
                bench.receive(1, Control::Votes(votes.clone()));
                bench.receive(1, Control::CheckedVotes(votes));
            }
            bench.wait(Duration::from_millis(4));
        }
        bench.replica.footprint()
    };
    let (early, late) = (flood(&mut bench, 100_000..101_000), flood(&mut bench, 101_000..104_000));
    assert!(late < early + early / 20, "{early} grew to {late}");
    assert_eq!(bench.replica.snapshot().round, Round(0));

    bench.receive_votes([2], nil(block.subject(50, Prevote)));
    bench.wait(SECOND);
    assert_eq!(bench.replica.snapshot().round, Round(50));
}

#[test]
fn two_votes_or_two_proposals_for_one_step_become_evidence() {
    for by_proposal in [false, true] {
        let (mut bench, block) = with_prevoted_block(Profile::Tuned);
        if by_proposal {
            bench.receive_block(&block.altered(|header| header.time_ms += 1));
        } else {
            bench.receive_votes([0], block.subject(0, Prevote));
            bench.receive_votes([0], nil(block.subject(0, Prevote)));
        }
        let evidence = bench.controls().find_map(|(_, control)| match control {
            Control::Operation(operation) => Some(Operation::clone(operation)),
            _ => None,
        });
        let Some(Operation::Evidence(evidence)) = evidence else { panic!("nothing was gossiped") };
        let (chain, validators) = (&bench.script.genesis.chain_id, bench.script.plan.validators());
        assert!(evidence.holds(chain, validators, &MockVerifier));
        assert_eq!(evidence.offender(), bench.script.index(0));
    }
}

#[test]
fn a_commit_with_another_application_hash_halts_the_node_with_the_height_and_both_hashes() {
    let mut strict = params(Profile::Tuned);
    strict.make_strict();
    let mut bench = Bench::new(strict, 3);
    bench.disk.app_hashes.insert(Height(0), vec![0xaa]);
    bench.restart();
    let block = bench.script.first_block().altered(|header| header.app_hash = vec![0xbb]);
    bench.receive_block(&block);
    assert_eq!(
        (&bench.own_votes()[..], &bench.halt),
        (&[nil(block.subject(0, Prevote))][..], &None)
    );

    bench.receive_votes([0, 1, 2], block.subject(0, Precommit));
    let halt = bench.halt.unwrap();
    assert_eq!(halt, Halt::AppHash { height: Height(0), ours: vec![0xaa], theirs: vec![0xbb] });
    assert!(
        halt.to_string().contains("after height 0 its hash here is aa, but a quorum signed bb")
    );
    assert_eq!((bench.committed.len(), bench.replica.next_deadline()), (0, None));
}

#[test]
fn one_nil_prevote_ends_a_round_whose_block_needs_every_validator_that_still_votes() {
    for (voters, ends) in [(0..6, true), (0..7, false)] {
        let mut bench = Bench::alone(params(Profile::Tuned), 10, 9);
        bench.connect_all();
        let chain = bench.script.chain(5, 1000);
        for block in &chain[..4] {
            bench.wait(SECOND);
            bench.receive_block(block);
            bench.receive_votes(voters.clone(), block.subject(0, Prevote));
            bench.receive_votes(voters.clone(), block.subject(0, Precommit));
        }
        assert_eq!(bench.committed.len(), 4);
        bench.receive_block(&chain[4]);
        let against = bench.script.votes(&[0], nil(chain[4].subject(0, Prevote)));
        bench.receive(0, Control::CheckedVotes(against));
        bench.wait(SECOND / 10);
        assert_eq!(bench.own_votes().contains(&nil(chain[4].subject(0, Precommit))), ends);
    }
}

#[test]
fn the_turn_of_a_validator_that_calls_itself_overloaded_is_skipped_only_if_it_trails() {
    let is_skipped = |overloaded, second_voters: &[usize]| {
        let mut bench = Bench::new(params(Profile::Tuned), 3);
        let blocks = bench.script.chain(3, 1000);
        for (block, voters) in blocks.iter().zip([&[0, 1, 2], second_voters]) {
            bench.receive_block(block);
            bench.receive_votes(voters.to_vec(), block.subject(0, Prevote));
            bench.receive_votes(voters.to_vec(), block.subject(0, Precommit));
        }
        let (author, late_relays) = (bench.script.index(2), Bitmap::default());
        let complaint = Complaint { height: Height(2), author, overloaded, late_relays };
        let bytes = complaint.signed_bytes(&bench.script.genesis.chain_id);
        let signature = bench.script.keys(2).sign_identity(&bytes);
        bench.receive(0, Control::Complaint(Arc::new(SignedComplaint { complaint, signature })));
        bench.wait(SECOND / 2);
        bench.own_votes().contains(&Subject { block: None, ..blocks[2].subject(0, Prevote) })
    };
    assert!(is_skipped(true, &[0, 1]));
    assert!(!is_skipped(true, &[0, 1, 2]) && !is_skipped(false, &[0, 1]));
}

#[test]
fn a_stalled_peer_gets_the_votes_of_the_round_before_its_own_to_pass_on() {
    let is_sent = |round| {
        let mut bench = Bench::new(params(Profile::Tuned), 3);
        let subject = nil(bench.script.first_block().subject(0, Precommit));
        bench.receive(0, Control::CheckedVotes(bench.script.votes(&[0], subject)));
        let (instance, round, (votes, certified)) =
            (subject.instance, Round(round), Default::default());
        let stalled =
            crate::protocol::Stalled { instance, round, has_proposal: false, votes, certified };
        bench.receive(1, Control::Stalled(Box::new(stalled)));
        bench.controls().any(|(to, control)| to == 1 && matches!(control, Control::CheckedVotes(_)))
    };
    assert_eq!([0, 1, 2].map(is_sent), [true, true, false]);
}

#[test]
fn a_node_that_lacks_the_proposal_asks_a_neighbour_that_has_voted_for_it() {
    for voter in 0..6 {
        let mut bench = Bench::alone(params(Profile::Tuned), 20, 10);
        bench.connect_all();
        bench.receive_votes([voter], bench.script.first_block().subject(0, Prevote));
        let asked = |bench: &Bench| -> Vec<usize> {
            let requests = bench.controls().filter(|(_, it)| matches!(it, Control::Stalled(_)));
            requests.map(|(to, _)| to).collect()
        };
        while asked(&bench).is_empty() && bench.now().moment.0 < 5_000_000 {
            bench.wait(SECOND / 100);
        }
        assert!(asked(&bench).contains(&voter), "{voter} is not among {:?}", asked(&bench));
    }
}
