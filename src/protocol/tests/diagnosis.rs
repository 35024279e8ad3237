use super::*;
use crate::chain::Bitmap;
use crate::protocol::consensus::Objection;
use crate::protocol::{Event, Wait};

const HOUR_MS: u64 = 3_600_000;

fn set(bench: &Bench, places: &[usize]) -> Bitmap {
    places.iter().map(|place| bench.script.index(*place)).collect()
}

fn wait_of(bench: &Bench) -> Option<Wait> {
    bench.replica.problems().into_iter().find_map(|problem| match problem {
        Problem::Stalled { wait, .. } => Some(wait),
        _ => None,
    })
}

/// With timers so long that no step ends by itself.
fn patient(me: usize) -> Bench {
    let mut params = params(Profile::Paper);
    params.consensus.tree_timer_ms = 100_000;
    Bench::new(params, me)
}

fn commit(bench: &mut Bench, block: &Block) {
    bench.receive_block(block);
    for kind in [Prevote, Precommit] {
        bench.receive_votes(bench.others().take(3), block.subject(0, kind));
    }
    assert_eq!(bench.committed.last(), Some(&block.header.height));
}

#[test]
fn an_idle_chain_has_no_problem_until_its_proposer_is_late() {
    let mut bench = patient(3);
    bench.wait(4 * SECOND);
    assert_eq!(bench.replica.problems(), []);
    bench.wait(2 * SECOND);
    assert_eq!(wait_of(&bench), Some(Wait::Proposal { proposer: Some(bench.script.index(0)) }));
}

#[test]
fn a_stall_is_traced_to_the_body_then_to_the_missing_votes_of_each_step() {
    let mut bench = patient(3);
    let block = bench.script.first_block();
    bench.receive(0, Control::Proposal(bench.script.proposal(&block)));
    bench.wait(6 * SECOND);
    assert_eq!(wait_of(&bench), Some(Wait::Body { author: Some(bench.script.index(0)) }));

    bench.receive_block(&block);
    bench.receive_votes([0], block.subject(0, Prevote));
    bench.wait(2 * SECOND);
    assert_eq!(wait_of(&bench), Some(Wait::Votes { kind: Prevote, missing: set(&bench, &[1, 2]) }));

    bench.receive_votes([1], block.subject(0, Prevote));
    bench.receive_votes([1], block.subject(0, Precommit));
    bench.wait(2 * SECOND);
    let missing = set(&bench, &[0, 2]);
    assert_eq!(wait_of(&bench), Some(Wait::Votes { kind: Precommit, missing }));

    bench.receive_votes([2], block.subject(0, Precommit));
    assert_eq!(bench.replica.problems(), []);
}

#[test]
fn a_vote_log_that_hangs_is_blamed_on_the_disk_and_not_on_the_voters() {
    let mut bench = patient(3);
    bench.vote_log_hangs = true;
    bench.receive_block(&bench.script.first_block());
    bench.wait(6 * SECOND);
    assert_eq!(
        (bench.replica.problems().remove(0), wait_of(&bench)),
        (Problem::SlowDisk, Some(Wait::Disk))
    );
    bench.handle(Event::VoteLogSynced { count: 1 });
    assert!(!bench.replica.problems().contains(&Problem::SlowDisk));
}

#[test]
fn a_node_without_peers_says_so() {
    let mut bench = Bench::alone(params(Profile::Tuned), 4, 3);
    bench.wait(4 * SECOND);
    assert_eq!(bench.replica.problems(), [Problem::NoPeers]);
    bench.connect(0, (1, 900));
    let behind = Problem::Behind { committed: Height(0), peers_at: Height(900) };
    assert_eq!(bench.replica.problems(), [behind]);
}

#[test]
fn a_proposer_whose_clock_is_ahead_is_named_and_so_is_the_objection() {
    let mut bench = patient(3);
    bench.wait(6 * SECOND);
    let now_ms = bench.now().unix_ms;
    bench.receive_block(&bench.script.first_block().altered(|it| it.time_ms = now_ms + HOUR_MS));
    let clocks = Problem::PeerClocks { validators: set(&bench, &[0]), ahead_ms: HOUR_MS };
    assert!(bench.replica.problems().contains(&clocks));
    assert_eq!(wait_of(&bench), Some(Wait::Agreement { objection: Some(Objection::Untimely) }));
}

#[test]
fn a_node_whose_clock_was_behind_does_not_blame_the_others_once_it_is_level() {
    let mut bench = patient(3);
    let ahead_ms = bench.now().unix_ms + 8000;
    let block = bench.script.first_block().altered(|it| it.time_ms = ahead_ms);
    commit(&mut bench, &block);
    assert_eq!(bench.replica.problems(), [Problem::Clock { ahead_ms: -8000 }]);
    bench.wait(4 * SECOND);
    assert_eq!(bench.replica.problems(), []);
}

#[test]
fn old_proposals_show_that_the_own_clock_is_ahead_unless_they_come_in_a_burst() {
    let is_clock = |problem: &Problem| matches!(problem, Problem::Clock { ahead_ms: 20_000.. });
    for (gap, ahead) in [(2 * SECOND, true), (Duration::ZERO, false)] {
        let mut bench = patient(3);
        bench.wait(20 * SECOND);
        for block in bench.script.chain(3, 1000) {
            bench.wait(gap);
            commit(&mut bench, &block);
        }
        assert_eq!(bench.replica.problems().iter().any(is_clock), ahead);
    }
}

#[test]
fn the_round_state_lists_each_vote_of_the_head() {
    let mut bench = patient(3);
    let block = bench.script.first_block();
    bench.receive_block(&block);
    bench.receive_votes([1], nil(block.subject(0, Prevote)));
    let state = bench.replica.round_state();
    let votes: Vec<_> = state.votes.iter().map(|vote| (vote.signer, vote.subject.block)).collect();
    let id = Some(block.header.id());
    assert_eq!(votes, [(bench.script.index(1), None), (bench.script.index(3), id)]);
    assert_eq!((state.head.proposal, state.head.locked), (id, None));
}
