use super::complaints::{hear, signed};
use super::*;
use crate::protocol::complaints::Complaints;
use crate::protocol::consensus::{Fact, Timer};
use crate::protocol::dissemination::Disseminator;
use crate::protocol::outbox::Wake;
use crate::protocol::penalties::Penalties;
use crate::protocol::timeouts::Timeouts;
use crate::protocol::votes::Attendance;

/// Enters `round` at the head, and returns how long its prevote timer would be.
fn enter(f: &mut Fixture, timeouts: &mut Timeouts, round: u32) -> Duration {
    let (instance, round) = (f.cx.chain.head(), Round(round));
    timeouts.start(&f.cx, instance, round, Timer::Tree, &mut f.out);
    f.out.timers.retain(|_: &Wake| false);
    timeouts.start(&f.cx, instance, round, Timer::Prevote, &mut f.out);
    f.out.timers.earliest().unwrap() - f.cx.now()
}

/// Rounds 0 to `count` at the head, in each of which but the last a timer runs out.
fn time_out(f: &mut Fixture, timeouts: &mut Timeouts, count: u32) -> Duration {
    for round in 0..count {
        enter(f, timeouts, round);
        timeouts.on_expired(f.cx.chain.head(), Round(round), Timer::Propose, &mut f.out);
    }
    enter(f, timeouts, count)
}

#[test]
fn only_rounds_in_which_a_timer_ran_out_lengthen_the_timeouts() {
    let mut f = Fixture::new(Profile::Tuned, 3);
    let mut timeouts = Timeouts::default();
    assert!((0..100).all(|round| enter(&mut f, &mut timeouts, round) == 2 * SECOND));
    assert_eq!(time_out(&mut f, &mut Timeouts::default(), 3), 5 * SECOND);
}

#[test]
fn growth_outlasts_its_height_only_if_over_a_third_timed_out_and_then_wears_off() {
    let after_commits = |failures, commits| {
        let (mut f, mut timeouts) = (Fixture::new(Profile::Tuned, 3), Timeouts::default());
        time_out(&mut f, &mut timeouts, failures);
        let header = f.script.first_block().header;
        (0..commits).for_each(|_| timeouts.on_commit(&f.cx, &header, f.cx.now()));
        enter(&mut f, &mut timeouts, 0)
    };
    assert_eq!(after_commits(1, 1), 2 * SECOND);
    assert_eq!(after_commits(2, 1), 4 * SECOND);
    assert_eq!(after_commits(2, 3), 2 * SECOND);
}

/// Enters `round` at the head, and returns how long the node waits for a header that never comes.
fn wait_in(f: &mut Fixture, timeouts: &mut Timeouts, round: u32) -> Duration {
    wait_given(f, timeouts, round, &Complaints::default())
}

fn wait_given(
    f: &mut Fixture,
    timeouts: &mut Timeouts,
    round: u32,
    complaints: &Complaints,
) -> Duration {
    let (disseminator, began) = (Disseminator::new(f.cx.params()), f.cx.now());
    let attendance = Attendance::default();
    enter(f, timeouts, round);
    timeouts.on_demand(Height(1), began);
    let gave_up = |signal: &Signal| matches!(signal, Signal::Learned(_, Fact::GaveUp { .. }));
    while !f.effects().1.iter().any(gave_up) {
        timeouts.give_up(&f.cx, &attendance, &disseminator, complaints, &mut f.out);
        f.wait(SECOND / 100);
        assert!(f.cx.now() - began < 5 * SECOND);
    }
    f.cx.now() - began
}

#[test]
fn an_overdue_proposer_gets_less_time_next_unless_the_network_stood_still_too() {
    let next_wait = |round_takes| {
        let (mut f, mut timeouts) = (Fixture::new(Profile::Tuned, 3), Timeouts::default());
        wait_in(&mut f, &mut timeouts, 0);
        f.wait(round_takes);
        // The same proposer's turn again, at a height whose timers have not grown.
        enter(&mut f, &mut timeouts, 1);
        timeouts.on_commit(&f.cx, &f.script.chain(2, 1)[1].header, f.cx.now());
        wait_in(&mut f, &mut timeouts, 4)
    };
    assert!(next_wait(SECOND / 10) < next_wait(10 * SECOND));
}

#[test]
fn a_later_rounds_proposer_gets_half_as_long_as_the_first() {
    let [first, later] = [0, 1].map(|round| {
        wait_in(&mut Fixture::new(Profile::Tuned, 3), &mut Timeouts::default(), round)
    });
    assert!(
        first >= SECOND && (SECOND / 2..SECOND * 2 / 3).contains(&later),
        "{first:?} {later:?}"
    );
}

#[test]
fn in_strict_mode_every_rounds_proposer_gets_the_whole_time_for_its_application() {
    let mut params = params(Profile::Tuned);
    params.consensus.strict_abci = true;
    assert!(wait_in(&mut Fixture::with(params, 3), &mut Timeouts::default(), 1) >= SECOND);
}

#[test]
fn complaints_leave_a_proposer_half_of_its_time() {
    let (mut f, mut complaints) = (Fixture::new(Profile::Tuned, 3), Complaints::default());
    for author in [1, 2] {
        let complaint = signed(&f, author, author, &[0]);
        hear(&mut f, &mut complaints, &complaint);
    }
    let wait = wait_given(&mut f, &mut Timeouts::default(), 0, &complaints);
    assert!((SECOND / 2..SECOND * 2 / 3).contains(&wait), "{wait:?}");
}

#[test]
fn only_in_a_long_ring_is_a_first_wasted_turn_reported_at_once() {
    let is_reported = |validators| {
        let mut f = Fixture::of(Script::new(params(Profile::Tuned), validators), 3);
        (4..validators).for_each(|peer| f.link(peer));
        let mut timeouts = Timeouts::default();
        wait_in(&mut f, &mut timeouts, 0);
        enter(&mut f, &mut timeouts, 1);
        timeouts.slow_proposers(&f.cx.chain).contains(f.script.index(0))
    };
    assert_eq!([16, 17].map(is_reported), [false, true]);
}

#[test]
fn a_penalty_ends_with_time_or_good_conduct_and_a_relapse_doubles_both() {
    let (mut f, mut penalties) = (Fixture::new(Profile::Tuned, 3), Penalties::default());
    let id = f.script.id(0);
    penalties.on_late(&f.cx.chain, id);
    f.wait(55 * SECOND);
    assert!(penalties.get(&id, f.cx.now()).is_some());
    f.wait(SECOND);
    assert!(penalties.get(&id, f.cx.now()).is_none());

    penalties.on_late(&f.cx.chain, id);
    f.wait(111 * SECOND);
    let in_force = [(); 2].map(|()| {
        penalties.on_time(&id, f.cx.now());
        penalties.get(&id, f.cx.now()).is_some()
    });
    assert_eq!(in_force, [true, false]);
}
