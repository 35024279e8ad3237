use super::*;

impl Chain {
    /// These stop proposing and voting; all others run.
    pub(super) fn crash(&mut self, slots: &[u16]) {
        self.mute = slots.to_vec();
        let slots = slots.to_vec();
        self.absent = Box::new(move |_| slots.clone());
    }

    pub(super) fn is_active(&self, slot: u16) -> bool {
        self.view().is_active(ValidatorIndex(slot))
    }
}

#[test]
fn a_dead_validator_is_suspended_by_over_half_the_power_and_keeps_its_vote() {
    let mut chain = Chain::new(10);
    chain.crash(&[8, 9]);
    assert_eq!(chain.idle_until(|chain| !chain.is_active(9)), 6);
    assert_eq!(
        (chain.is_active(8), chain.view().id, chain.view().total_power()),
        (false, 1, Power(10))
    );
    chain.idle(300);
    assert_eq!(chain.view().id, 1);
}

#[test]
fn a_validator_is_listed_by_most_only_while_it_is_away_however_long_it_stays_suspended() {
    let mut chain = Chain::new(4);
    chain.block_ms = 10;
    chain.idle(30);
    chain.crash(&[3]);
    chain.idle_until(|chain| !chain.is_active(3));
    for _ in 0..40 {
        assert_eq!(chain.membership.listed_by_most(), [id(3)]);
        chain.idle(1);
    }
    chain.crash(&[]);
    chain.idle(1);
    assert_eq!((chain.membership.listed_by_most(), chain.is_active(3)), (Vec::new(), false));
}

#[test]
fn half_the_power_cannot_suspend_anyone() {
    let mut chain = Chain::new(10);
    chain.absent = Box::new(|author| if author < 5 { (5..10).collect() } else { Vec::new() });
    chain.idle(300);
    assert_eq!(chain.view().id, 0);
}

#[test]
fn a_faulty_third_neither_keeps_a_live_one_out_nor_brings_a_dead_one_back() {
    let mut chain = Chain::new(10);
    chain.crash(&[8, 9]);
    chain.idle(40);
    chain.mute = vec![9];
    chain.absent = Box::new(|author| vec![if author < 3 { 8 } else { 9 }]);
    chain.idle(300);
    assert_eq!((chain.is_active(8), chain.is_active(9), chain.view().id), (true, false, 2));
}

#[test]
fn each_relapse_doubles_the_suspension_until_ten_quiet_minutes() {
    let mut chain = Chain::new(4);
    chain.block_ms = 100;
    let relapse = |chain: &mut Chain| {
        chain.crash(&[3]);
        chain.idle_until(|chain| !chain.is_active(3));
        chain.crash(&[]);
        chain.idle_until(|chain| chain.is_active(3)) / 10
    };
    assert_eq!([(); 4].map(|()| relapse(&mut chain)), [5, 10, 20, 40]);
    chain.idle(6000);
    assert_eq!(relapse(&mut chain), 5);
}

#[test]
fn a_validator_that_votes_but_never_proposes_is_suspended() {
    let mut chain = Chain::new(7);
    chain.mute = vec![6];
    assert_eq!(chain.idle_until(|chain| !chain.is_active(6)), 29);
    assert_eq!(chain.view().active_power(), Power(6));
}

#[test]
fn suspensions_stop_short_of_a_third_of_the_power() {
    let mut chain = Chain::new(9);
    chain.crash(&[5, 6, 7, 8]);
    chain.idle(100);
    assert_eq!(chain.view().active_power(), Power(7));
}

#[test]
fn a_long_suspension_ends_in_removal_only_if_the_genesis_says_so() {
    let mut genesis = Blueprint::new(4).mock_genesis();
    genesis.params.membership.remove_after_s = 100;
    let mut chain = Chain::of(&genesis);
    chain.crash(&[3]);
    chain.idle_until(|chain| !chain.is_active(3));
    assert_eq!(chain.idle_until(|chain| chain.power(3) == 0), 100);

    genesis.params.membership.suspend = false;
    let mut chain = Chain::of(&genesis);
    chain.crash(&[3]);
    chain.idle(300);
    assert_eq!(chain.view().id, 0);
}

#[test]
fn only_a_block_of_its_own_saves_a_validator_from_removal() {
    for (returns, power) in [(false, 0), (true, 1)] {
        let mut genesis = Blueprint::new(4).mock_genesis();
        genesis.params.membership.remove_after_s = 100;
        let mut chain = Chain::of(&genesis);
        for _ in 0..4 {
            // Its votes seem to arrive all along.
            chain.mute = vec![3];
            chain.idle(60);
            chain.mute.retain(|_| !returns);
            chain.idle(100);
        }
        assert_eq!(chain.power(3), power);
    }
}

#[test]
fn a_newcomer_to_an_old_view_has_missed_no_turns() {
    let mut chain = Chain::new(4);
    chain.idle(40);
    chain.stand(9);
    chain.approve(&[0, 1, 2], &[update(9, 1)]);
    assert!(chain.is_active(4));
}

#[test]
fn those_who_stay_when_a_long_ring_shrinks_have_missed_no_turns() {
    let mut chain = Chain::new(40);
    chain.idle(75);
    chain.block(Vec::new(), &(5..40).map(|node| update(node, 0)).collect::<Vec<_>>());
    assert!((0..5).all(|node| chain.is_active(node)));
}
