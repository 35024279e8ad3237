use super::*;
use crate::chain::{Complaint, SignedComplaint};
use crate::protocol::Offence;
use crate::protocol::complaints::Complaints;
use crate::protocol::outbox::Outcome;
use crate::protocol::signing::SigningGuard;

/// A complaint in the name of `author` about these places in the ring, signed by `signer`.
pub fn signed(f: &Fixture, author: usize, signer: usize, late: &[usize]) -> Arc<SignedComplaint> {
    let late_relays = late.iter().map(|place| f.script.index(*place)).collect();
    let author = f.script.index(author);
    let complaint = Complaint { height: Height(1), author, overloaded: false, late_relays };
    SigningGuard::new(Arc::new(f.script.keys(signer)), Height(0))
        .sign_complaint(&f.cx.chain, complaint)
}

pub fn hear(f: &mut Fixture, complaints: &mut Complaints, complaint: &Arc<SignedComplaint>) {
    let mut budget = work_budget();
    let from = &mut Sender::new(LinkId(0), &mut budget, f.cx.now());
    assert_eq!(complaints.on_complaint(&f.cx, from, complaint, &mut f.out), Outcome::Done);
}

fn leaves_after(late_by_author: &[&[usize]]) -> Vec<usize> {
    let (mut f, mut complaints) = (Fixture::new(Profile::Tuned, 3), Complaints::default());
    for (author, late) in late_by_author.iter().enumerate() {
        let complaint = signed(&f, author, author, late);
        hear(&mut f, &mut complaints, &complaint);
    }
    let leaves = complaints.leaves(&f.cx);
    (0..4).filter(|place| leaves.contains(f.script.index(*place))).collect()
}

#[test]
fn a_relay_becomes_a_leaf_only_on_the_word_of_over_a_third_nearby() {
    assert_eq!(leaves_after(&[&[2]]), [0; 0]);
    assert_eq!(leaves_after(&[&[2], &[2]]), [2]);
}

#[test]
fn a_complaint_about_everyone_does_not_count() {
    assert_eq!(leaves_after(&[&[1, 2, 3], &[2]]), [0; 0]);
}

#[test]
fn the_leaves_are_the_most_accused_third() {
    assert_eq!(leaves_after(&[&[2, 3], &[2, 3], &[3]]), [3]);
}

#[test]
fn a_complaint_is_passed_on_once_and_only_to_peers_that_have_greeted() {
    let (mut f, mut complaints) = (Fixture::new(Profile::Tuned, 3), Complaints::default());
    [0, 1].into_iter().for_each(|link| f.cx.peers.on_greeting(LinkId(link)));
    let complaint = signed(&f, 2, 2, &[0]);
    for _ in 0..2 {
        hear(&mut f, &mut complaints, &complaint);
        f.wait(2 * SECOND);
    }
    assert_eq!(f.sent(), [(LinkId(1), Control::Complaint(complaint).into())]);
}

#[test]
fn a_forged_complaint_is_an_offence() {
    let mut f = Fixture::new(Profile::Tuned, 3);
    let forged = signed(&f, 1, 0, &[2]);
    hear(&mut f, &mut Complaints::default(), &forged);
    assert!(matches!(f.effects().1[..], [Signal::Offended(LinkId(0), Offence::BadSignature)]));
}

#[test]
fn among_forty_neighbours_it_takes_nine_to_make_a_leaf() {
    let is_leaf = |accusers| {
        let mut f = Fixture::of(Script::new(params(Profile::Tuned), 100), 3);
        let (plan, mut complaints) = (Arc::clone(&f.script.plan), Complaints::default());
        let relay = f.script.index(50);
        let is_neighbour =
            |place: &usize| plan.neighbours(relay).any(|it| it.0 == plan.ring()[*place]);
        for author in (0..100).filter(is_neighbour).take(accusers) {
            let complaint = signed(&f, author, author, &[50]);
            hear(&mut f, &mut complaints, &complaint);
        }
        complaints.leaves(&f.cx).contains(relay)
    };
    assert_eq!([7, 9].map(is_leaf), [false, true]);
}
