//! Requests to change the network, on their way to a block.

use super::*;
use crate::chain::{Record, Request};

#[test]
fn a_request_dated_past_the_horizon_is_neither_kept_nor_passed_on() {
    // A request may go into the blocks after its date, so this node's turn must come after that.
    let mut params = params(Profile::Tuned);
    (params.consensus.window, params.consensus.execution_lag) = (1, 1);
    let passed_on_and_proposed = |after: u64| {
        let mut bench = Bench::new(params, 3);
        let (chain, keys) = (&bench.script.genesis.chain_id, bench.script.keys(1));
        let request = Request::Expose(Some(2)).sign(chain, &keys, Height(after));
        bench.receive(1, Control::Operation(Box::new(request.into())));
        let passed_on = bench.controls().any(|(_, it)| matches!(it, Control::Operation(_)));
        for block in bench.script.chain(3, 1000) {
            bench.receive(0, bench.script.commit(&[0, 1, 2], &block));
            bench.receive_chunks(0, &block, block.header.all_chunks());
        }
        bench.wait(3 * SECOND);
        assert_eq!(bench.dropped, []);
        let proposed = bench.disk.records.iter().find_map(|record| match record {
            Record::Proposal(proposal) => Some(proposal.header.operations.len()),
            _ => None,
        });
        (passed_on, proposed)
    };
    assert_eq!([1, 2].map(passed_on_and_proposed), [(true, Some(1)), (false, Some(0))]);
}
