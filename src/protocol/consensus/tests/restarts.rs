//! What the vote log restores.

use super::*;

#[test]
fn a_restarted_node_does_not_prevote_twice() {
    let mut node = Node::new(EAGER);
    node.offer(FIRST, 0, A, None);
    node.restart();
    assert_eq!(node.consensus.opening(), None);
    assert_eq!(node.offer(FIRST, 0, B, None), []);
    assert_eq!(node.tell(FIRST, [expired(0, Timer::Tree), expired(0, Timer::Propose)]), []);
}

#[test]
fn a_restarted_node_goes_on_from_its_last_step() {
    let mut node = Node::new(PLAIN);
    node.skip_to(3);
    node.offer(FIRST, 3, A, None);
    node.restart();
    assert_eq!(node.tell(FIRST, [quorum(3, Prevote, None)]), [vote(FIRST, 3, Precommit, None)]);
}

#[test]
fn a_restarted_node_keeps_its_lock_and_its_valid_value() {
    let mut node = Node::locked(PLAIN);
    node.restart();
    node.skip_to(1);
    node.tell(FIRST, [held(A)]);
    assert_eq!(node.consensus.opening(), opening(FIRST, 1, Some((0, A))));
    assert_eq!(node.offer(FIRST, 1, B, None), [vote(FIRST, 1, Prevote, None)]);
}

#[test]
fn votes_past_a_commit_that_was_lost_still_count() {
    let decision = [quorum(0, Precommit, Some(A)), held(A)];
    let mut node = Node::new(EAGER);
    node.tell(FIRST, decision);
    node.skip_to(1);
    node.offer(ON_A, 1, C, None);
    node.restart();
    node.offer(FIRST, 0, A, None);
    assert_eq!(node.offer(ON_A, 0, D, None), []);
    node.tell(FIRST, decision);
    assert_eq!((node.consensus.head(), node.consensus.round()), (ON_A, Round(1)));
    assert_eq!(node.offer(ON_A, 1, D, None), []);
}
