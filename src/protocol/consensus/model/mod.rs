//! Exhaustive model checking of [`Consensus`](super::Consensus): four validators, one Byzantine.
//!
//! Correct validators affect each other only through quorums, and a quorum that exists never goes
//! away. So the search is made in two stages, whose sizes add up where they would otherwise multiply:
//!
//! 1. `validator` runs the real state machine against every order of proposals, timeouts, quorums
//!    and restarts. It notes which sets of votes it can cast, and which quorums it takes to get there.
//! 2. `network` forms quorums in every order. A quorum needs two correct validators that can each
//!    cast its vote, beside all that they have given to other quorums, on the quorums so far.
//!
//! The Byzantine validator signs everything and is the proposer of every round. Timeouts, later
//! rounds and nil quorums need no cause. All this allows more than a real network does.

mod network;
mod universe;
mod validator;

use stateright::{Checker, HasDiscoveries, Model};

use self::network::Network;
use self::universe::{Bounds, Level};
use self::validator::Validator;
use crate::planted::Bug;

const fn level(blocks: u8, rounds: u32) -> Level {
    Level { blocks, rounds }
}

const BASE: Bounds = Bounds {
    levels: &[level(2, 2), level(1, 1)],
    early_precommit: true,
    skip_early: true,
    restarts: 0,
    reweighted: false,
    bug: None,
};

/// Runs both stages, and returns the second one's results.
fn check(bounds: Bounds) -> impl Checker<Network> {
    let alone = Validator::new(bounds).checker().spawn_dfs().join();
    alone.assert_properties();
    let network = Network::new(bounds, alone.model().abilities());
    let together = network.checker().finish_when(HasDiscoveries::AnyFailures).spawn_bfs().join();
    println!(
        "{bounds:?}: {} states of a validator, {} of the network",
        alone.unique_state_count(),
        together.unique_state_count()
    );
    together
}

/// Asserts that no search breaks a rule, and that each reaches the cases that make it worth while.
fn assert_safe(bounds: Bounds) {
    check(bounds).assert_properties();
}

#[test]
fn locks_keep_agreement_over_three_rounds() {
    assert_safe(Bounds { levels: const { &[level(2, 3)] }, ..BASE });
}

#[test]
fn the_pipeline_is_safe_across_a_restart() {
    assert_safe(Bounds { restarts: 1, ..BASE });
}

#[test]
fn the_pipeline_is_safe_without_early_precommit() {
    assert_safe(Bounds { early_precommit: false, skip_early: false, ..BASE });
}

#[test]
fn a_later_round_past_the_head_is_safe() {
    assert_safe(Bounds { levels: const { &[level(2, 2), level(1, 2)] }, ..BASE });
}

#[test]
fn rival_blocks_past_the_head_are_safe() {
    assert_safe(Bounds { levels: const { &[level(2, 2), level(2, 1)] }, ..BASE });
}

#[test]
fn the_pipeline_is_safe_across_a_change_of_powers() {
    assert_safe(Bounds { reweighted: true, ..BASE });
}

#[test]
#[ignore = "takes minutes"]
fn the_pipeline_is_safe_over_three_heights() {
    let levels = const { &[level(2, 2), level(1, 1), level(1, 1)] };
    for early_precommit in [true, false] {
        assert_safe(Bounds { levels, early_precommit, ..BASE });
    }
}

/// Early skips would multiply the states a hundredfold. The smaller bounds above cover them.
#[test]
#[ignore = "takes minutes"]
fn the_pipeline_is_safe_with_two_blocks_and_two_rounds_at_both_heights() {
    let levels = const { &[level(2, 2), level(2, 2)] };
    assert_safe(Bounds { levels, skip_early: false, ..BASE });
}

#[test]
fn a_dropped_lock_is_caught() {
    let bounds = Bounds { levels: const { &[level(2, 2)] }, bug: Some(Bug::DroppedLock), ..BASE };
    check(bounds).assert_any_discovery(network::AGREEMENT);
}

#[test]
fn a_lock_that_a_restart_forgets_is_caught() {
    let bounds = Bounds { levels: const { &[level(2, 2)] }, bug: Some(Bug::ForgottenLock), ..BASE };
    assert_safe(bounds);
    check(Bounds { restarts: 1, ..bounds }).assert_any_discovery(network::AGREEMENT);
}

#[test]
fn an_unconditional_early_precommit_is_caught() {
    check(Bounds { bug: Some(Bug::UnconditionalEarlyPrecommit), ..BASE })
        .assert_any_discovery(network::FINAL_PARENTS);
}

#[test]
fn an_early_precommit_across_a_change_of_powers_is_caught() {
    check(Bounds { reweighted: true, bug: Some(Bug::IgnoredPowers), ..BASE })
        .assert_any_discovery(network::FINAL_PARENTS);
}
