//! Locks and valid values.

use super::*;

fn locked_in_round(round: u32) -> Node {
    let mut node = Node::locked(PLAIN);
    node.skip_to(round);
    node
}

#[test]
fn a_locked_node_prevotes_nil_on_another_fresh_block() {
    assert_eq!(locked_in_round(1).offer(FIRST, 1, B, None), [vote(FIRST, 1, Prevote, None)]);
}

#[test]
fn a_locked_node_prevotes_its_own_block() {
    assert_eq!(locked_in_round(1).offer(FIRST, 1, A, None), [vote(FIRST, 1, Prevote, Some(A))]);
}

#[test]
fn a_later_quorum_of_prevotes_releases_the_lock_but_a_claim_of_one_does_not() {
    let mut node = locked_in_round(2);
    assert_eq!(node.offer(FIRST, 2, B, Some(1)), []);
    let outputs = node.tell(FIRST, [quorum(1, Prevote, Some(B))]);
    assert_eq!(outputs, [vote(FIRST, 2, Prevote, Some(B))]);
}

#[test]
fn an_earlier_quorum_of_prevotes_does_not_release_the_lock() {
    let mut node = Node::new(PLAIN);
    node.skip_to(1);
    node.offer(FIRST, 1, A, None);
    node.tell(FIRST, [quorum(1, Prevote, Some(A)), quorum(0, Prevote, Some(B))]);
    node.skip_to(2);
    assert_eq!(node.offer(FIRST, 2, B, Some(0)), [vote(FIRST, 2, Prevote, None)]);
}

#[test]
fn a_justification_must_be_for_the_block_and_from_an_earlier_round() {
    for (valid_round, prevoted) in [(0, A), (1, B)] {
        let mut node = Node::new(PLAIN);
        node.tell(FIRST, [quorum(valid_round, Prevote, Some(prevoted))]);
        node.skip_to(1);
        assert_eq!(node.offer(FIRST, 1, B, Some(valid_round)), []);
    }
}

#[test]
fn a_nil_precommit_keeps_the_lock() {
    let mut node = locked_in_round(1);
    node.offer(FIRST, 1, B, None);
    assert_eq!(node.tell(FIRST, [quorum(1, Prevote, None)]), [vote(FIRST, 1, Precommit, None)]);
    node.skip_to(2);
    assert_eq!(node.offer(FIRST, 2, C, None), [vote(FIRST, 2, Prevote, None)]);
}

#[test]
fn a_precommit_in_a_later_round_moves_the_lock() {
    let mut node = locked_in_round(1);
    node.offer(FIRST, 1, B, None);
    let outputs = node.tell(FIRST, [quorum(1, Prevote, Some(B))]);
    assert_eq!(outputs, [vote(FIRST, 1, Precommit, Some(B))]);
    node.skip_to(2);
    assert_eq!(node.offer(FIRST, 2, A, Some(0)), [vote(FIRST, 2, Prevote, None)]);
}

#[test]
fn the_latest_held_block_with_a_quorum_of_prevotes_is_proposed_again() {
    let mut node = locked_in_round(2);
    node.tell(FIRST, [quorum(1, Prevote, Some(B))]);
    assert_eq!(node.consensus.opening(), opening(FIRST, 2, Some((0, A))));
    node.tell(FIRST, [held(B)]);
    assert_eq!(node.consensus.opening(), opening(FIRST, 2, Some((1, B))));
}

#[test]
fn a_block_without_a_quorum_is_not_proposed_again() {
    let mut node = Node::new(PLAIN);
    node.offer(FIRST, 0, A, None);
    node.skip_to(1);
    assert_eq!(node.consensus.opening(), opening(FIRST, 1, None));
}
