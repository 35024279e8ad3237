use super::super::pending::{MAX_APPROVALS_EACH, MAX_CANDIDATES};
use super::*;
use crate::chain::{Validators, VoteKey};

#[test]
fn a_candidate_is_admitted_by_more_than_two_thirds_of_the_power() {
    let mut chain = Chain::new(6);
    chain.stand(9);
    chain.approve(&[0, 1, 2, 3, 3], &[update(9, 1)]);
    chain.approve(&[3, 8], &[update(9, 1)]);
    chain.approve(&[5], &[update(9, 2)]);
    assert_eq!(chain.power(9), 0);
    chain.approve(&[4], &[update(9, 1)]);
    assert_eq!(chain.power(9), 1);
    assert_eq!((chain.membership.motions(), chain.membership.candidates().count()), (vec![], 0));
}

#[test]
fn approvals_are_weighed_by_power_and_can_be_withdrawn() {
    let mut chain = Chain::new(4);
    chain.approve(&[0, 1, 2], &[update(0, 5)]);
    assert_eq!(chain.power(0), 5);
    chain.approve(&[1, 2, 3], &[update(3, 0)]);
    chain.approve(&[1, 2, 3], &[update(3, 1)]);
    chain.approve(&[0], &[update(3, 0)]);
    assert_eq!(chain.power(3), 1);
    chain.approve(&[1], &[update(3, 0)]);
    assert_eq!(chain.power(3), 0);
}

#[test]
fn an_approved_node_waits_until_it_has_asked_and_measured() {
    let mut chain = Chain::new(4);
    chain.approve(&[0, 1, 2], &[update(9, 1)]);
    assert_eq!(chain.membership.obstacle(&update(9, 1)), Some(Obstacle::NotACandidate));
    chain.ask_to_join(9, entry(9)).unwrap();
    assert_eq!(chain.membership.obstacle(&update(9, 1)), Some(Obstacle::NotReady));
    chain.report(9, 1000);
    assert_eq!(chain.power(9), 1);
}

#[test]
fn of_two_competing_changes_one_wins_and_the_other_is_retried_by_the_new_powers() {
    let mut chain = Chain::new(4);
    chain.stand(8);
    chain.stand(9);
    chain.approve(&[0, 1, 2], &[update(8, 1), update(9, 1)]);
    chain.idle(5);
    assert_eq!((chain.power(8) + chain.power(9), chain.view().id), (1, 1));
    chain.approve(&[3], &[update(8, 1), update(9, 1)]);
    assert_eq!((chain.power(8) + chain.power(9), chain.view().id), (2, 2));
}

#[test]
fn an_old_request_cannot_be_replayed() {
    let mut chain = Chain::new(4);
    let [first, second] =
        ["a:1", "b:1"].map(|address| chain.sign(0, Request::Move(address.into())));
    chain.carry(&first);
    chain.carry(&second);
    for _ in 0..SignedRequest::LIFETIME_HEIGHTS + 2 * PRUNE_HEIGHTS {
        chain.carry(&first);
    }
    assert_eq!(
        (chain.view().id, &*chain.view().members[0].as_ref().unwrap().entry.address),
        (2, "b:1")
    );
    assert!(chain.membership.receipts.is_empty());
}

#[test]
fn a_request_of_an_earlier_membership_or_another_chain_does_not_count() {
    let mut chain = Chain::new(4);
    let withheld = chain.sign(3, Request::Leave);
    chain.block(Vec::new(), &[update(3, 0)]);
    chain.block(Vec::new(), &[update(3, 1)]);
    assert_eq!(chain.carry(&withheld).unwrap().rejection, Some(Rejection::Expired));
    let foreign =
        Request::Leave.sign(&ChainId("other".into()), &MockKeys(3), chain.membership.height());
    let forged = SignedRequest { signer: id(3), ..chain.sign(2, Request::Leave) };
    assert_eq!((chain.carry(&foreign), chain.carry(&forged), chain.power(3)), (None, None, 1));
}

#[test]
fn an_unproved_copied_or_repeated_key_is_refused() {
    let mut chain = Chain::new(4);
    let with_key_of = |other| Entry { id: id(9), address: "x:1".into(), ..entry(other) };
    for flawed in [
        Entry { possession: entry(8).possession, ..entry(9) },
        Entry { vote_key: VoteKey([0; 48]), ..entry(9) },
        with_key_of(8),
        entry(8),
    ] {
        let signed =
            chain.sign(9, Request::join(&chain.membership.chain, &MockKeys(9), flawed, None));
        assert_eq!(chain.carry(&signed), None);
    }
    let shared = Request::join(&chain.membership.chain, &MockKeys(1), with_key_of(1), None);
    assert_eq!(chain.ask(9, shared), Err(Obstacle::KeyTaken(ValidatorIndex(1)).into()));
    let squatter = Entry { address: "node2:26656".into(), ..entry(9) };
    assert_eq!(
        chain.ask_to_join(9, squatter),
        Err(Obstacle::AddressTaken(ValidatorIndex(2)).into())
    );
    assert_eq!(chain.membership.candidates().count(), 0);
}

#[test]
fn no_change_leaves_a_network_that_cannot_commit() {
    assert_eq!(Chain::new(1).ask(0, Request::Leave), Err(Obstacle::NobodyLeft.into()));
    let mut chain = Chain::new(4);
    let too_much = Request::Approve(update(0, Validators::MAX_TOTAL_POWER.0));
    assert_eq!(chain.ask(0, too_much), Err(Obstacle::TooMuchPower.into()));
    chain.crash(&[3]);
    chain.idle_until(|chain| !chain.is_active(3));
    assert_eq!(chain.ask(0, Request::Leave), Err(Obstacle::WouldHalt.into()));
    chain.approve(&[0, 1, 2], &[update(3, 9)]);
    assert_eq!(chain.membership.obstacle(&update(3, 9)), Some(Obstacle::WouldHalt));
    chain.block(Vec::new(), &[0, 1, 2, 3].map(|node| update(node, 0)));
    assert_eq!((chain.view().total_power(), chain.view().active_power()), (Power(1), Power(1)));
}

#[test]
fn the_application_admits_a_node_that_is_ready_or_once_it_is() {
    let mut chain = Chain::new(1);
    chain.stand(8);
    chain.ask_to_join(9, entry(9)).unwrap();
    chain.block(Vec::new(), &[update(0, 0), update(8, 3), update(9, 4)]);
    assert_eq!([0, 8, 9].map(|node| chain.power(node)), [0, 3, 0]);
    chain.stand(9);
    assert_eq!(chain.power(9), 4);
    let view = chain.view().id;
    chain.block(Vec::new(), &[update(9, 4), update(7, 0)]);
    assert_eq!(chain.view().id, view);
}

#[test]
fn guests_cannot_crowd_out_a_backed_candidate_or_grow_the_state() {
    let mut chain = Chain::new(4);
    chain.stand(9);
    chain.approve(&[0], &[update(9, 1)]);
    for guest in 100..300 {
        chain.ask_to_join(guest, entry(guest)).unwrap();
    }
    assert_eq!(chain.membership.candidates().count(), MAX_CANDIDATES);
    let approved =
        (100..300).filter(|node| chain.ask(3, Request::Approve(update(*node, 1))).is_ok());
    assert_eq!(approved.count(), MAX_APPROVALS_EACH);
    chain.approve(&[1, 2], &[update(9, 1)]);
    assert_eq!(chain.power(9), 1);
    chain.block_ms = 24 * 3_600_000;
    chain.idle(PRUNE_HEIGHTS + 8);
    assert_eq!((chain.membership.candidates().count(), chain.membership.motions().len()), (0, 0));
}

#[test]
fn many_small_validators_cannot_crowd_out_a_candidate_that_more_power_backs() {
    let mut chain = Chain::new(4);
    chain.block(Vec::new(), &[update(0, 5)]);
    let ask = |chain: &mut Chain, node| chain.ask_to_join(node, entry(node)).unwrap();
    for sham in 100..100 + MAX_CANDIDATES as u64 {
        ask(&mut chain, sham);
        chain.approve(&[2, 3], &[update(sham, 1)]);
    }
    chain.stand(9);
    chain.approve(&[0], &[update(9, 1)]);
    ask(&mut chain, 300);
    chain.approve(&[1], &[update(9, 1)]);
    assert_eq!(chain.power(9), 1);
}

#[test]
fn a_validator_cannot_keep_a_candidate_out_by_taking_its_address() {
    let mut chain = Chain::new(4);
    chain.stand(9);
    chain.ask(3, Request::Move(entry(9).address)).unwrap();
    chain.approve(&[0, 1, 2], &[update(9, 1)]);
    assert_eq!(chain.power(9), 1);
}

#[test]
fn validators_cannot_make_views_faster_than_the_pace() {
    let mut chain = Chain::new(100);
    chain.block_ms = 50;
    for node in 0..100 {
        chain.ask(node, Request::Move(format!("host:{}", node + 1))).unwrap();
    }
    assert_eq!(chain.view().id, 5);
}

#[test]
fn a_validator_that_keeps_moving_waits_longer_each_time() {
    let mut chain = Chain::new(4);
    chain.block_ms = 1000;
    for port in 1..=100 {
        chain.ask(0, Request::Move(format!("host:{port}"))).unwrap();
    }
    // After 0, 5, 15, 35 and 75 seconds.
    assert_eq!(chain.view().id, 5);
}
