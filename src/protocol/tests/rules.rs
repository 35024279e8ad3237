//! Blocks under other rules, and peers that lack them.

use super::*;
use crate::chain::{LATEST_RULES, Operation, Request, Settings};

fn new_operation(bench: &Bench) -> Operation {
    let (chain, keys) = (&bench.script.genesis.chain_id, bench.script.keys(1));
    Request::Set(Settings::default()).sign(chain, &keys, Height(0)).into()
}

fn commit(bench: &mut Bench, block: &Block) {
    bench.receive(0, bench.script.commit(&[0, 1, 2], block));
    bench.receive_chunks(0, block, block.header.all_chunks());
}

#[test]
fn rules_and_operations_that_the_validators_have_not_agreed_on_get_no_prevote() {
    let prevotes = |version, with_operation: bool| {
        let mut bench = Bench::new(params(Profile::Tuned), 3);
        let operations = Vec::from_iter(with_operation.then(|| new_operation(&bench)));
        let block = bench.script.first_block();
        let block = block.altered(|it| (it.version, it.operations) = (version, operations));
        bench.receive_block(&block);
        assert_eq!(bench.dropped, []);
        bench.own_votes().contains(&block.subject(0, Prevote))
    };
    assert_eq!([prevotes(1, false), prevotes(2, false), prevotes(1, true)], [true, false, false]);
}

#[test]
fn a_node_stops_and_says_that_it_is_too_old_for_rules_that_a_quorum_has_started() {
    let mut bench = Bench::new(params(Profile::Tuned), 3);
    let version = LATEST_RULES + 1;
    let block = bench.script.first_block().altered(|it| it.version = version);
    commit(&mut bench, &block);
    assert_eq!(bench.halt, Some(Halt::TooOld { height: Height(1), version }));
    assert_eq!(bench.committed, []);
}

#[test]
fn a_new_operation_waits_for_its_rules_and_goes_only_to_peers_that_know_them() {
    let mut bench = Bench::new(params(Profile::Tuned), 3);
    bench.receive(2, Control::GREETING);
    let told = |bench: &mut Bench| {
        bench.receive(1, Control::Operation(Box::new(new_operation(bench))));
        let sent = bench.controls().filter(|(_, it)| matches!(it, Control::Operation(_)));
        sent.map(|(to, _)| to).collect::<Vec<_>>()
    };
    assert!(told(&mut bench).is_empty());
    let block = bench.script.first_block().altered(|it| it.version = 2);
    commit(&mut bench, &block);
    assert_eq!(told(&mut bench), [2]);
}
