use super::*;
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
