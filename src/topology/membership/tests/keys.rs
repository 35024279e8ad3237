//! Replacing a validator's keys.

use super::*;
use crate::chain::NewKeys;

impl Chain {
    fn rekey(&mut self, old: u64, new: u64) -> Result<(), Rejection> {
        let keys = NewKeys::new(&self.membership.chain, &id(old), &MockKeys(new));
        self.ask(old, Request::Rekey(Box::new(keys)))
    }
}

#[test]
fn new_keys_take_the_seat_and_the_power_and_the_old_ones_count_no_more() {
    let mut chain = Chain::new(4);
    chain.block(Vec::new(), &[update(1, 2)]);
    let links = chain.view().links.clone();
    chain.rekey(1, 9).unwrap();
    let seat = chain.view().member(ValidatorIndex(1)).unwrap();
    assert_eq!((seat.entry.id, seat.entry.vote_key), (id(9), MockKeys(9).vote_key()));
    assert_eq!((chain.power(9), chain.power(1), &chain.view().links), (2, 0, &links));
    assert_eq!(chain.ask(1, Request::Leave), Err(Rejection::NotAValidator));
    chain.idle(1200);
    assert_eq!(chain.ask_to_join(1, entry(1)), Err(Obstacle::Replaced.into()));
}

#[test]
fn keys_that_are_anothers_or_that_signed_for_another_are_refused() {
    let mut chain = Chain::new(4);
    assert_eq!(chain.rekey(1, 2), Err(Obstacle::KeyTaken(ValidatorIndex(2)).into()));
    chain.stand(8);
    assert_eq!(chain.rekey(1, 8), Err(Obstacle::IdTaken.into()));
    let copied = NewKeys::new(&chain.membership.chain, &id(2), &MockKeys(9));
    assert_eq!(chain.carry(&chain.sign(1, Request::Rekey(Box::new(copied)))), None);
    chain.membership.app_owns_power = true;
    assert_eq!(chain.rekey(1, 9), Err(Rejection::FixedIdentity));
}

#[test]
fn of_two_validators_that_ask_for_the_same_keys_one_gets_them() {
    let mut chain = Chain::new(4);
    let ask = |old| {
        let keys = NewKeys::new(&chain.membership.chain, &id(old), &MockKeys(9));
        chain.sign(old, Request::Rekey(Box::new(keys))).into()
    };
    chain.block(vec![ask(1), ask(2)], &[]);
    assert_eq!([1, 2, 9].map(|node| chain.power(node)), [0, 1, 1]);
}

#[test]
fn new_keys_escape_neither_open_votes_nor_the_application() {
    let mut chain = Chain::new(4);
    chain.approve(&[0, 2], &[update(1, 5)]);
    chain.rekey(1, 9).unwrap();
    chain.approve(&[3], &[update(9, 5)]);
    assert_eq!(chain.power(9), 5);

    chain.idle(10);
    chain.rekey(9, 10).unwrap();
    assert_eq!(chain.membership.first_id(&id(10)), id(1));
    for power in [0, 3] {
        chain.block(Vec::new(), &[update(1, power)]);
        chain.idle(1200);
        assert_eq!(chain.power(10), power);
    }
    assert_eq!(chain.membership.first_ids.len(), 1);
}
