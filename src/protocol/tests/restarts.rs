//! What is durable before it leaves, and what a restart makes of it.

use std::sync::Arc;

use super::*;
use crate::chain::{Proposal, Record};
use crate::protocol::{Event, Stalled};

fn last_proposal(bench: &Bench) -> Option<Arc<Proposal>> {
    let proposals = bench.controls().filter_map(|(_, control)| match control {
        Control::Proposal(proposal) => Some(Arc::clone(proposal)),
        _ => None,
    });
    proposals.last()
}

#[test]
fn no_request_draws_out_a_vote_before_it_is_durable() {
    let mut bench = Bench::new(params(Profile::Tuned), 3);
    let block = bench.script.first_block();
    bench.vote_log_hangs = true;
    bench.receive_block(&block);
    let (instance, round) = (block.header.instance(), Round::FIRST);
    let stalled = Stalled { instance, round, has_proposal: true, votes: vec![], certified: vec![] };
    bench.receive(1, Control::Stalled(Box::new(stalled)));
    bench.connect(2, (1, 0));
    bench.wait(SECOND);
    assert_eq!(bench.own_votes(), []);
    bench.handle(Event::VoteLogSynced { count: 1 });
    assert_eq!(bench.own_votes(), [block.subject(0, Prevote)]);
}

#[test]
fn a_proposal_waits_for_its_record_and_a_restart_sends_the_same_one() {
    let mut bench = Bench::new(params(Profile::Tuned), 0);
    bench.vote_log_hangs = true;
    bench.wait(SECOND * 5 / 2);
    assert_eq!((last_proposal(&bench), bench.disk.records.len()), (None, 1));
    bench.restart();
    let recorded = Record::Proposal(Proposal::clone(&last_proposal(&bench).unwrap()));
    assert_eq!(bench.disk.records[0], recorded);
}

#[test]
fn the_one_node_that_remembers_why_it_is_locked_convinces_the_others() {
    let [mut locked, mut other] = [1, 2].map(|me| Bench::new(params(Profile::Tuned), me));
    let block = locked.script.first_block();
    locked.receive_block(&block);
    locked.receive_votes([0, 3], block.subject(0, Prevote));
    assert_eq!(locked.own_votes().last(), Some(&block.subject(0, Precommit)));

    locked.restart();
    for bench in [&mut locked, &mut other] {
        bench.receive_votes([0, 3], nil(block.subject(1, Precommit)));
        // Long enough to check those votes, and not to give up on the next round.
        bench.wait(SECOND / 2);
    }
    let again = last_proposal(&locked).unwrap();
    assert_eq!((again.round, &again.header), (Round(1), &block.header));

    // It has seen neither the block nor a single prevote for it.
    other.receive(1, Control::Proposal(again));
    other.receive_chunks(1, &block, block.header.all_chunks());
    assert_eq!(other.own_votes(), [block.subject(1, Prevote)]);
    for kind in [Prevote, Precommit] {
        other.receive_votes([0, 1], block.subject(1, kind));
    }
    assert_eq!(other.committed, [Height(1)]);
}

#[test]
fn a_block_that_was_stored_before_its_parent_still_commits_after_a_restart() {
    let mut bench = Bench::new(params(Profile::Tuned), 3);
    let chain = bench.script.chain(3, 1000);
    bench.disk.blocks = [0, 2].map(|at| (chain[at].header.clone(), chain[at].body.clone())).into();
    bench.restart();
    for block in &chain {
        bench.receive(0, bench.script.commit(&[0, 1, 2], block));
    }
    bench.receive_chunks(0, &chain[1], chain[1].header.all_chunks());
    assert_eq!(bench.committed, [1, 2, 3].map(Height));
}

#[test]
fn a_lock_far_above_a_reset_chain_is_restored_once_the_node_has_caught_up() {
    let mut params = params(Profile::Tuned);
    (params.consensus.window, params.consensus.execution_lag) = (2, 2);
    let mut bench = Bench::new(params, 3);
    let chain = bench.script.chain(3, 1000);
    let (open, catch_up) = (&chain[2], |bench: &mut Bench| {
        for block in &chain[..2] {
            bench.receive(0, bench.script.commit(&[0, 1, 2], block));
            bench.receive_chunks(0, block, block.header.all_chunks());
        }
        bench.receive_block(&chain[2]);
    });
    catch_up(&mut bench);
    bench.receive_votes([0, 1], open.subject(0, Prevote));
    assert_eq!(bench.own_votes().last(), Some(&open.subject(0, Precommit)));

    bench.disk.blocks.clear();
    bench.restart();
    catch_up(&mut bench);
    bench.receive_votes([0, 1], nil(open.subject(1, Precommit)));
    bench.wait(SECOND);
    let again = last_proposal(&bench).unwrap();
    assert_eq!((again.round, &again.header), (Round(1), &open.header));
}

#[test]
fn a_lock_whose_prevotes_are_no_quorum_of_the_corrected_view_still_holds() {
    let mut bench = Bench::new(params(Profile::Tuned), 3);
    let block = bench.script.first_block();
    bench.receive_block(&block);
    bench.receive_votes([0, 1], block.subject(0, Prevote));
    let Some(Record::Lock { prevotes, .. }) = bench.disk.records.last_mut() else {
        panic!("it has not locked");
    };
    *prevotes = bench.script.certificate(&[0, 3], block.subject(0, Prevote));
    bench.restart();
    assert!(bench.own_votes().contains(&block.subject(0, Precommit)));
}
