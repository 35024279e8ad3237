//! Passing over a proposer without emptying the pipeline.

use super::*;

fn gave_up(round: u32) -> Fact {
    Fact::GaveUp { round: Round(round) }
}

/// Takes `instance` from `round` to the next by nil votes.
fn skip(node: &mut Node, instance: InstanceId, round: u32) -> Vec<Output> {
    node.tell(instance, [gave_up(round), quorum(round, Prevote, None)])
}

#[test]
fn a_round_is_skipped_before_its_parent_has_even_arrived() {
    let mut node = Node::new(SKIPPING);
    node.tell(FIRST, [proposal(0, A, None)]);
    let nil_votes = [vote(ON_A, 0, Prevote, None), vote(ON_A, 0, Precommit, None)];
    assert_eq!(skip(&mut node, ON_A, 0), nil_votes);
    assert_eq!(node.consensus.opening(), opening(ON_A, 1, None));
    assert_eq!(node.offer(ON_A, 1, C, None), []);
    assert_eq!(node.tell(FIRST, [held(A)]).last(), Some(&vote(ON_A, 1, Prevote, Some(C))));
}

#[test]
fn only_the_first_few_rounds_pass_before_the_parents_commit() {
    let mut node = Node::locked(SKIPPING);
    (0..10).for_each(|round| drop(skip(&mut node, ON_A, round)));
    assert_eq!(node.consensus.round_of(ON_A), Round(3));
}

#[test]
fn the_pipeline_goes_on_from_a_block_that_follows_an_empty_round() {
    let mut node = Node::new(SKIPPING);
    node.tell(FIRST, [gave_up(0), proposal(0, B, None)]);
    skip(&mut node, FIRST, 0);
    node.offer(FIRST, 1, A, None);
    assert_eq!(node.offer(ON_A, 0, C, None), [vote(ON_A, 0, Prevote, Some(C))]);
    // A lock from round 1 does not rule out another block, so the child's precommit waits.
    node.tell(FIRST, [quorum(1, Prevote, Some(A))]);
    assert_eq!(node.tell(ON_A, [quorum(0, Prevote, Some(C))]), []);
}

#[test]
fn a_height_is_built_on_only_once_before_its_decision() {
    let mut node = Node::new(SKIPPING);
    node.offer(FIRST, 0, B, None);
    node.skip_to(1);
    node.offer(FIRST, 1, A, None);
    assert_eq!(node.consensus.pipeline().count(), 0);
}

#[test]
fn a_proposal_for_the_next_round_does_not_displace_that_of_this_one() {
    let mut node = Node::new(SKIPPING);
    node.tell(FIRST, [proposal(1, B, None), proposal(0, A, None)]);
    assert_eq!(node.consensus.opening(), opening(ON_A, 0, None));
}

#[test]
fn a_split_vote_waits_for_no_timer_but_only_in_the_first_rounds() {
    for (round, waits) in [(2, false), (3, true)] {
        let mut node = Node::new(SKIPPING);
        node.skip_to(round);
        node.offer(FIRST, round, A, None);
        let outputs = node.tell(FIRST, [Fact::Vetoed { round: Round(round) }]);
        assert_eq!(outputs.contains(&vote(FIRST, round, Precommit, None)), !waits);
        node.tell(FIRST, [quorum(round, Precommit, None)]);
        assert_eq!(node.consensus.round() == Round(round), waits);
    }
}
