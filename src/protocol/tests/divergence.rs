//! Hashes that differ from this node's.

use super::*;
use crate::protocol::Divergence;

fn found(bench: &Bench) -> Vec<Divergence> {
    let found = |notice: &Notice| match notice {
        Notice::Diverged { found, .. } => Some(found.clone()),
        _ => None,
    };
    bench.notices.iter().filter_map(found).collect()
}

#[test]
fn another_hash_in_a_proposal_is_reported_here_and_to_the_peers_that_know_the_message() {
    let mut bench = Bench::new(params(Profile::Tuned), 3);
    bench.receive(2, Control::GREETING);
    bench.receive_block(&bench.script.first_block().altered(|it| it.app_hash = vec![7]));
    assert_eq!(found(&bench), [Divergence { height: Height(0), ours: vec![], theirs: vec![7] }]);
    let told = bench.controls().filter(|(_, it)| matches!(it, Control::Divergence(_)));
    assert_eq!(told.map(|(to, _)| to).collect::<Vec<_>>(), [2]);
}

#[test]
fn a_peers_report_counts_only_if_its_hash_differs_and_cannot_flood_the_log() {
    let mut bench = Bench::new(params(Profile::Tuned), 3);
    for ours in [vec![], vec![1; 65], vec![2], vec![3]] {
        let report = Divergence { height: Height(0), ours, theirs: vec![9] };
        bench.receive(1, Control::Divergence(Box::new(report)));
    }
    assert_eq!(found(&bench), [Divergence { height: Height(0), ours: vec![], theirs: vec![2] }]);
}

#[test]
fn a_stored_block_with_a_hash_that_has_been_corrected_since_gets_no_vote() {
    let mut bench = Bench::new(params(Profile::Tuned), 3);
    let block = bench.script.first_block().altered(|it| it.app_hash = vec![7]);
    bench.disk.blocks.push((block.header.clone(), block.body.clone()));
    bench.restart();
    bench.receive_block(&block);
    assert!(!bench.own_votes().contains(&block.subject(0, Prevote)));
}
