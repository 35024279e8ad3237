use super::*;
use crate::chain::Imported;
use crate::protocol::capacity::Capacity;
use crate::protocol::complaints::Complaints;
use crate::protocol::operations::OperationPool;
use crate::protocol::proposer::{Proposer, Sources, Step};
use crate::protocol::signing::SigningGuard;
use crate::protocol::timeouts::Timeouts;
use crate::protocol::transactions::TransactionRouter;
use crate::protocol::votes::VoteKeeper;

#[test]
fn with_nothing_to_propose_it_waits_for_the_heartbeat_and_then_builds_once() {
    let mut f = Fixture::new(Profile::Tuned, 0);
    let sources = Sources {
        signing: &SigningGuard::new(Arc::new(f.script.keys(0)), Height(0)),
        votes: &VoteKeeper::default(),
        transactions: &TransactionRouter::new(f.cx.params(), &Limits::default()),
        operations: &OperationPool::default(),
        timeouts: &Timeouts::default(),
        complaints: &Complaints::default(),
        capacity: &Capacity::default(),
    };
    let mut proposer = Proposer::default();
    let builds = [1, 1, 1].map(|seconds| {
        f.wait(seconds * SECOND);
        matches!(proposer.poll(&f.cx, sources, &mut f.out), Some(Step::Build { .. }))
    });
    assert_eq!(builds, [false, true, false]);
}

#[test]
fn a_slow_validator_that_votes_is_only_made_a_leaf_on_an_imported_chain() {
    let listed = |imported| {
        let mut script = Script::new(params(Profile::Tuned), 4);
        let genesis = Arc::make_mut(&mut script.genesis);
        (genesis.version, genesis.imported) = (crate::chain::GENESIS_VERSION, imported);
        let (mut f, mut capacity) = (Fixture::of(script, 0), Capacity::default());
        capacity.on_declared(&f.cx.chain, f.script.id(1), true);
        let sources = Sources {
            signing: &SigningGuard::new(Arc::new(f.script.keys(0)), Height(0)),
            votes: &VoteKeeper::default(),
            transactions: &TransactionRouter::new(f.cx.params(), &Limits::default()),
            operations: &OperationPool::default(),
            timeouts: &Timeouts::default(),
            complaints: &Complaints::default(),
            capacity: &capacity,
        };
        let mut proposer = Proposer::default();
        f.wait(2 * SECOND);
        let Some(Step::Build { ticket, .. }) = proposer.poll(&f.cx, sources, &mut f.out) else {
            panic!()
        };
        proposer.on_built(ticket, Arc::default(), &mut f.out);
        let Some(Step::Propose { header, .. }) = proposer.poll(&f.cx, sources, &mut f.out) else {
            panic!()
        };
        [&header.absent, &header.relay_exceptions(4)].map(|list| list.contains(f.script.index(1)))
    };
    assert_eq!([None, Some(Imported::mock())].map(listed), [[true, false], [false, true]]);
}
