//! What a node may do past its head.

use super::*;

const ON_C: InstanceId = InstanceId { height: Height(3), parent: C };
const ON_D: InstanceId = InstanceId { height: Height(4), parent: D };

#[test]
fn a_block_is_prevoted_early_once_its_whole_prefix_is_held() {
    let mut node = Node::new(EAGER);
    node.tell(FIRST, [proposal(0, A, None)]);
    assert_eq!(node.offer(ON_A, 0, C, None), []);
    let outputs = node.tell(FIRST, [held(A)]);
    assert_eq!(outputs, [vote(FIRST, 0, Prevote, Some(A)), vote(ON_A, 0, Prevote, Some(C))]);
}

#[test]
fn the_next_proposal_waits_for_the_prefix_or_for_the_header_alone() {
    for (rules, on_header) in [(PLAIN, None), (EAGER, opening(ON_A, 0, None))] {
        let mut node = Node::new(rules);
        assert_eq!(node.consensus.opening(), opening(FIRST, 0, None));
        node.tell(FIRST, [proposal(0, A, None)]);
        assert_eq!(node.consensus.opening(), on_header);
        node.tell(FIRST, [held(A)]);
        assert_eq!(node.consensus.opening(), opening(ON_A, 0, None));
    }
}

#[test]
fn nothing_is_built_on_an_invalid_block() {
    let mut node = Node::new(EAGER);
    node.tell(FIRST, [proposal(0, A, None), Fact::Invalid { block: A }]);
    assert_eq!(node.consensus.opening(), None);
    assert_eq!(node.offer(ON_A, 0, C, None), []);
}

#[test]
fn the_window_limits_proposals_and_prevotes() {
    let mut node = Node::new(EAGER);
    for (instance, block) in [(FIRST, A), (ON_A, C), (ON_C, D)] {
        assert_eq!(node.offer(instance, 0, block, None), [vote(instance, 0, Prevote, Some(block))]);
    }
    assert_eq!(node.consensus.opening(), None);
    assert_eq!(node.offer(ON_D, 0, B, None), []);
    let outputs = node.tell(FIRST, [quorum(0, Precommit, Some(A))]);
    assert_eq!(outputs.last(), Some(&vote(ON_D, 0, Prevote, Some(B))));
}

#[test]
fn timers_and_later_rounds_wait_for_the_parents_commit() {
    let mut node = Node::locked(EAGER);
    let facts = [expired(0, Timer::Tree), reached(0, Precommit), Fact::Ahead { round: Round(1) }];
    assert_eq!(node.tell(ON_A, facts), []);
    let outputs = node.tell(FIRST, [quorum(0, Precommit, Some(A))]);
    assert_eq!(outputs.last(), Some(&timer(ON_A, 1, Timer::Tree)));
}

/// What `node` does on a quorum of prevotes for C, the child of A.
fn on_prevotes_for_the_child(node: &mut Node, same_powers: bool) -> Vec<Output> {
    node.offer(ON_A, 0, C, None);
    node.tell(ON_A, [Fact::Held { block: C, same_powers }, quorum(0, Prevote, Some(C))])
}

#[test]
fn without_early_precommit_the_precommit_waits_for_the_parents_commit() {
    let mut node = Node::locked(PLAIN);
    assert_eq!(on_prevotes_for_the_child(&mut node, true), []);
    let outputs = node.tell(FIRST, [quorum(0, Precommit, Some(A))]);
    assert_eq!(outputs.last(), Some(&vote(ON_A, 0, Precommit, Some(C))));
}

#[test]
fn an_early_precommit_follows_the_own_precommit_of_the_parent() {
    let mut node = Node::new(EAGER);
    node.offer(FIRST, 0, A, None);
    assert_eq!(on_prevotes_for_the_child(&mut node, true), []);
    let outputs = node.tell(FIRST, [quorum(0, Prevote, Some(A))]);
    assert_eq!(outputs, [vote(FIRST, 0, Precommit, Some(A)), vote(ON_A, 0, Precommit, Some(C))]);
}

#[test]
fn there_is_no_early_precommit_across_a_change_of_powers() {
    assert_eq!(on_prevotes_for_the_child(&mut Node::locked(EAGER), false), []);
}

#[test]
fn there_is_no_early_precommit_for_nil() {
    let mut node = Node::locked(EAGER);
    node.offer(ON_A, 0, C, None);
    assert_eq!(node.tell(ON_A, [quorum(0, Prevote, None)]), []);
}

#[test]
fn a_failed_round_stops_the_pipeline_until_the_decision() {
    let mut node = Node::locked(EAGER);
    node.skip_to(1);
    assert_eq!(on_prevotes_for_the_child(&mut node, true), []);
    assert_eq!(node.consensus.pipeline().count(), 0);
}

#[test]
fn commits_come_in_order_of_height() {
    let mut node = Node::new(EAGER);
    assert_eq!(node.tell(ON_A, [quorum(0, Precommit, Some(C)), held(C)]), []);
    let mut outputs = node.tell(FIRST, [quorum(1, Precommit, Some(A)), held(A)]);
    outputs.retain(|output| matches!(output, Output::Commit { .. }));
    assert_eq!(outputs, [commit(FIRST, 1, A), commit(ON_A, 0, C)]);
}

#[test]
fn when_another_block_is_decided_the_next_height_starts_afresh() {
    let mut node = Node::new(EAGER);
    node.offer(FIRST, 0, A, None);
    node.offer(ON_A, 0, C, None);
    node.tell(FIRST, [quorum(1, Precommit, Some(B)), held(B)]);
    assert_eq!(node.consensus.opening(), opening(ON_B, 0, None));
    assert_eq!(node.offer(ON_B, 0, D, None), [vote(ON_B, 0, Prevote, Some(D))]);
}

#[test]
fn an_early_prevote_still_counts_when_its_parent_comes_back_in_a_later_round() {
    let mut node = Node::new(EAGER);
    node.offer(FIRST, 0, A, None);
    node.offer(ON_A, 0, C, None);
    node.skip_to(1);
    node.offer(FIRST, 1, B, None);
    node.tell(FIRST, [quorum(2, Precommit, Some(A))]);
    assert_eq!(node.consensus.head(), ON_A);
    assert_eq!(node.offer(ON_A, 0, D, None), []);
    let outputs = node.tell(ON_A, [quorum(0, Prevote, Some(C))]);
    assert_eq!(outputs, [vote(ON_A, 0, Precommit, Some(C))]);
}

#[test]
fn a_head_past_the_horizon_waits_for_execution() {
    let mut node = Node::new(PLAIN);
    node.horizon = Height(1);
    assert_eq!(node.tell(FIRST, [quorum(0, Precommit, Some(A)), held(A)]), [commit(FIRST, 0, A)]);
    node.horizon = Height(2);
    assert_eq!(node.tell(ON_A, []), [timer(ON_A, 0, Timer::Tree)]);
}
