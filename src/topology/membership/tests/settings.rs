//! Votes on settings.

use super::*;
use crate::chain::Settings;

fn set(names: &[&str], change: impl FnOnce(&mut Params)) -> Request {
    let mut params = Params::default();
    change(&mut params);
    Request::Set(Settings::of(&params, |name| names.iter().any(|it| name.ends_with(it))))
}

fn delta(ms: u32) -> Request {
    set(&["delta_ms"], |params| params.consensus.delta_ms = ms)
}

#[test]
fn the_same_values_from_over_two_thirds_come_into_force_with_a_view() {
    let mut chain = Chain::new(4);
    for (node, ms) in [(0, 7), (1, 7), (2, 8)] {
        chain.ask(node, delta(ms)).unwrap();
    }
    assert_eq!((chain.view().id, chain.membership.settings_motions().len()), (0, 2));
    assert_eq!(Membership::from_bytes(&chain.membership.to_bytes()).unwrap(), chain.membership);
    chain.ask(3, delta(7)).unwrap();
    let from = chain.membership.height().plus(24);
    let delta_at = |height| chain.membership.params_at(height).unwrap().consensus.delta_ms;
    assert_eq!([from.minus(1), from].map(delta_at), [1000, 7]);
    assert_eq!(chain.membership.settings_motions(), []);
    assert_ne!(chain.view().hash(), View { params: None, ..chain.view().clone() }.hash());
}

#[test]
fn a_vote_replaces_an_earlier_one_and_the_present_value_takes_it_back() {
    let mut chain = Chain::new(4);
    for (ms, open) in [(7, 1), (8, 1), (1000, 0)] {
        chain.ask(0, delta(ms)).unwrap();
        assert_eq!(chain.membership.settings_motions().len(), open);
    }
    assert_eq!(chain.ask(9, delta(7)), Err(Rejection::NotAValidator));
}

#[test]
fn values_that_do_not_fit_the_other_settings_are_never_made() {
    let mut chain = Chain::new(4);
    assert_eq!(chain.ask(0, delta(0)), Err(Rejection::OutOfRange));
    // Each fits by itself, but the gap must not be over the heartbeat.
    let gap = set(&["gap_ms"], |params| params.consensus.min_block_gap_ms = 1000);
    let heartbeat = set(&["heartbeat_ms"], |params| params.consensus.heartbeat_ms = 500);
    let votes = (0..3).flat_map(|node| [&gap, &heartbeat].map(|it| chain.sign(node, it.clone())));
    chain.block(votes.map(Operation::from).collect(), &[]);
    chain.idle(5);
    assert_eq!((chain.view().id, chain.membership.params().check()), (1, Ok(())));
}

#[test]
fn turning_suspension_off_brings_the_suspended_back() {
    let mut chain = Chain::new(4);
    (chain.mute, chain.absent) = (vec![3], Box::new(|_| vec![3]));
    chain.idle_until(|chain| !chain.view().is_active(ValidatorIndex(3)));
    for node in 0..3 {
        chain.ask(node, set(&["suspend"], |params| params.membership.suspend = false)).unwrap();
    }
    assert!(chain.view().is_active(ValidatorIndex(3)));
}
