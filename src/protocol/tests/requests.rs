//! Requests to change the network, on their way to a block.

use super::*;
use crate::chain::Request;

#[test]
fn a_request_dated_past_the_horizon_is_neither_kept_nor_passed_on() {
    let passes_on = |after: u64| {
        let mut bench = Bench::new(params(Profile::Tuned), 3);
        let (chain, keys) = (&bench.script.genesis.chain_id, bench.script.keys(1));
        let request = Request::Expose(Some(2)).sign(chain, &keys, Height(after));
        bench.receive(1, Control::Operation(Box::new(request.into())));
        assert_eq!(bench.dropped, []);
        bench.controls().any(|(_, control)| matches!(control, Control::Operation(_)))
    };
    let horizon = params(Profile::Tuned).consensus.execution_lag.into();
    assert_eq!([horizon, horizon + 1].map(passes_on), [true, false]);
}
