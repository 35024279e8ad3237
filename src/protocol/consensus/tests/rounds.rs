//! The steps of a round, its timers, and the ways out of it.

use super::*;

#[test]
fn a_proposal_is_prevoted_once_its_block_is_held() {
    let mut node = Node::new(PLAIN);
    assert_eq!(node.tell(FIRST, [proposal(0, A, None)]), []);
    assert_eq!(node.tell(FIRST, [held(A)]), [vote(FIRST, 0, Prevote, Some(A))]);
}

#[test]
fn only_the_first_proposal_of_a_round_counts() {
    let mut node = Node::new(PLAIN);
    node.tell(FIRST, [proposal(0, A, None)]);
    assert_eq!(node.offer(FIRST, 0, B, None), []);
}

#[test]
fn an_invalid_block_gets_a_nil_prevote_at_once() {
    let outputs = Node::new(PLAIN).tell(FIRST, [proposal(0, A, None), Fact::Invalid { block: A }]);
    assert_eq!(outputs, [vote(FIRST, 0, Prevote, None)]);
}

#[test]
fn a_time_too_far_ahead_counts_against_a_fresh_block_only() {
    let early = |round, valid_round| Fact::Proposal { round, block: A, valid_round, timely: false };
    let mut node = Node::new(PLAIN);
    assert_eq!(node.tell(FIRST, [early(Round(0), None), held(A)]), [vote(FIRST, 0, Prevote, None)]);
    node.skip_to(1);
    let outputs = node.tell(FIRST, [early(Round(1), Some(Round(0))), quorum(0, Prevote, Some(A))]);
    assert_eq!(outputs, [vote(FIRST, 1, Prevote, Some(A))]);
}

#[test]
fn a_missing_proposal_gets_nil_only_after_both_the_tree_and_the_propose_timer() {
    let mut node = Node::new(PLAIN);
    assert_eq!(node.tell(FIRST, [expired(0, Timer::Propose)]), []);
    assert_eq!(node.tell(FIRST, [expired(0, Timer::Tree)]), [timer(FIRST, 0, Timer::Propose)]);
    assert_eq!(node.tell(FIRST, [expired(0, Timer::Propose)]), [vote(FIRST, 0, Prevote, None)]);
    assert_eq!(node.offer(FIRST, 0, A, None), []);
}

#[test]
fn a_proposal_is_still_prevoted_after_the_tree_phase() {
    let mut node = Node::new(PLAIN);
    node.tell(FIRST, [expired(0, Timer::Tree)]);
    assert_eq!(node.offer(FIRST, 0, A, None), [vote(FIRST, 0, Prevote, Some(A))]);
    assert_eq!(node.tell(FIRST, [expired(0, Timer::Propose)]), []);
}

#[test]
fn a_block_is_precommitted_on_a_quorum_of_prevotes_once_it_is_durable() {
    let mut node = Node::new(PLAIN);
    node.tell(FIRST, [proposal(0, A, None), held(A)]);
    assert_eq!(node.tell(FIRST, [quorum(0, Prevote, Some(A))]), [timer(FIRST, 0, Timer::Prevote)]);
    assert_eq!(node.tell(FIRST, [Fact::Stored { block: A }]), [vote(FIRST, 0, Precommit, Some(A))]);
}

#[test]
fn the_precommit_follows_the_quorum_and_not_the_own_prevote() {
    let mut node = Node::new(PLAIN);
    node.offer(FIRST, 0, A, None);
    node.tell(FIRST, [quorum(0, Prevote, Some(B))]);
    assert_eq!(node.consensus.needed(), Some(B));
    let outputs = node.tell(FIRST, [held(B), Fact::Stored { block: B }]);
    assert_eq!(outputs, [vote(FIRST, 0, Precommit, Some(B))]);
    assert_eq!(node.consensus.needed(), None);
}

#[test]
fn a_quorum_of_nil_prevotes_is_answered_with_a_nil_precommit() {
    let mut node = Node::new(PLAIN);
    node.offer(FIRST, 0, A, None);
    assert_eq!(node.tell(FIRST, [quorum(0, Prevote, None)]), [vote(FIRST, 0, Precommit, None)]);
}

#[test]
fn split_prevotes_end_in_a_nil_precommit_after_the_prevote_timer() {
    let mut node = Node::new(PLAIN);
    node.offer(FIRST, 0, A, None);
    assert_eq!(node.tell(FIRST, [reached(0, Prevote)]), [timer(FIRST, 0, Timer::Prevote)]);
    assert_eq!(node.tell(FIRST, [expired(0, Timer::Prevote)]), [vote(FIRST, 0, Precommit, None)]);
    assert_eq!(node.tell(FIRST, [quorum(0, Prevote, Some(A))]), []);
}

#[test]
fn split_precommits_lead_to_the_next_round_after_the_precommit_timer() {
    let mut node = Node::locked(PLAIN);
    assert_eq!(node.tell(FIRST, [reached(0, Precommit)]), [timer(FIRST, 0, Timer::Precommit)]);
    assert_eq!(node.tell(FIRST, [expired(0, Timer::Precommit)]), [timer(FIRST, 1, Timer::Tree)]);
}

#[test]
fn the_precommit_timer_is_skipped_only_if_nobody_can_have_locked() {
    let mut node = Node::new(PLAIN);
    assert_eq!(node.tell(FIRST, [quorum(0, Precommit, None)]), [timer(FIRST, 0, Timer::Precommit)]);
    assert_eq!(node.tell(FIRST, [quorum(0, Prevote, None)]), [timer(FIRST, 1, Timer::Tree)]);
}

#[test]
fn over_a_third_in_a_later_round_makes_a_node_skip_there() {
    let mut node = Node::new(PLAIN);
    assert_eq!(node.offer(FIRST, 7, A, None), []);
    let outputs = node.tell(FIRST, [Fact::Ahead { round: Round(7) }]);
    assert_eq!(outputs, [timer(FIRST, 7, Timer::Tree), vote(FIRST, 7, Prevote, Some(A))]);
}

#[test]
fn the_timers_of_an_earlier_round_do_nothing() {
    let mut node = Node::new(PLAIN);
    node.skip_to(1);
    assert_eq!(node.tell(FIRST, [expired(0, Timer::Tree), expired(0, Timer::Precommit)]), []);
}

#[test]
fn a_quorum_of_precommits_in_any_round_commits_once_the_block_is_held() {
    let mut node = Node::new(PLAIN);
    node.skip_to(5);
    assert_eq!(node.tell(FIRST, [quorum(2, Precommit, Some(A))]), []);
    assert_eq!(node.consensus.needed(), Some(A));
    assert_eq!(node.tell(FIRST, [held(A)]), [commit(FIRST, 2, A), timer(ON_A, 0, Timer::Tree)]);
    assert_eq!((node.consensus.head(), node.consensus.round()), (ON_A, Round(0)));
}

#[test]
fn facts_about_a_decided_height_leave_no_trace() {
    let mut node = Node::new(PLAIN);
    node.tell(FIRST, [quorum(0, Precommit, Some(A)), held(A)]);
    let before = node.consensus.clone();
    node.offer(FIRST, 0, B, None);
    node.offer(ON_B, 0, C, None);
    assert_eq!(node.consensus, before);
}

#[test]
fn a_block_that_the_application_refuses_gets_nil_but_commits_on_a_quorum() {
    let mut node = Node::new(PLAIN);
    let facts = [proposal(0, A, None), Fact::Refused { block: A }, held(A)];
    assert_eq!(node.tell(FIRST, facts), [vote(FIRST, 0, Prevote, None)]);
    assert!(node.tell(FIRST, [quorum(0, Precommit, Some(A))]).contains(&commit(FIRST, 0, A)));
}
