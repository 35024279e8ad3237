use super::*;
use crate::protocol::consensus::Fact;
use crate::protocol::vote_router::VoteRouter;
use crate::protocol::votes::VoteKeeper;

#[test]
fn consensus_hears_of_a_quorum_only_after_one_check_of_its_sum() {
    let mut f = Fixture::new(Profile::Tuned, 3);
    let (mut keeper, router) = (VoteKeeper::default(), VoteRouter::default());
    let subject = f.script.first_block().subject(0, Prevote);
    for voter in [0, 1, 1, 2] {
        let votes = f.script.votes(&[voter], subject);
        let _ = keeper.on_votes(&f.cx, &router, LinkId(voter as u64), &votes, &mut f.out);
    }
    let is_quorum = |signal: &Signal| matches!(signal, Signal::Learned(_, Fact::Quorum { .. }));
    let (actions, signals) = f.effects();
    let [Action::Verify(job)] = &actions[..] else { panic!("{actions:?}") };
    assert!(!signals.iter().any(is_quorum));
    keeper.on_verdict(&f.cx, job.clone().run(&MockVerifier), &mut f.out);
    assert!(f.effects().1.iter().any(is_quorum));
    assert_eq!(f.out.counters.signature_checks, 1);
}

#[test]
fn the_router_relays_to_subscribed_validators_but_not_back_or_to_guests() {
    let mut f = Fixture::new(Profile::Tuned, 3);
    f.link(9);
    let (mut router, mut budget) = (VoteRouter::default(), work_budget());
    let votes = f.script.votes(&[0], f.script.first_block().subject(0, Prevote));
    for link in [1, 2, 9].map(LinkId) {
        let signers = Bitmap::from_iter([f.script.index(0)]);
        router.on_subscribe(&mut Sender::new(link, &mut budget, Moment(0)), &signers);
    }
    router.relay(&f.cx, LinkId(1), votes.subject, &votes.signatures, &mut f.out);
    router.flush(&mut f.out);
    assert_eq!(f.sent(), [(LinkId(2), Control::Votes(votes).into())]);
}

#[test]
fn a_relayed_vote_counts_as_attendance_only_once_it_has_been_checked() {
    let seems_silent = |forged: bool| {
        let mut f = Fixture::new(Profile::Paper, 3);
        let (mut keeper, router) = (VoteKeeper::default(), VoteRouter::default());
        keeper.on_new_view(&f.cx.chain);
        let relay = f.cx.mesh_links(Height(1)).into_iter().find(|link| link.0 != 0).unwrap();
        for round in 0..5 {
            let mut votes =
                (*f.script.votes(&[0], f.script.first_block().subject(round, Prevote))).clone();
            votes.signatures[0].1.0[0] ^= u8::from(forged);
            let _ = keeper.on_votes(&f.cx, &router, relay, &votes, &mut f.out);
            f.wait(SECOND);
            keeper.on_tick(&f.cx.chain, &mut f.out);
            for action in f.effects().0 {
                if let Action::Verify(job) = action {
                    keeper.on_verdict(&f.cx, job.run(&MockVerifier), &mut f.out);
                }
            }
            keeper.on_commit(&f.cx.chain);
        }
        keeper.attendance().is_silent(f.script.index(0))
    };
    assert_eq!([false, true].map(seems_silent), [false, true]);
}
