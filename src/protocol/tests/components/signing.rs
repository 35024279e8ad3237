use super::*;
use crate::chain::Record;
use crate::protocol::StorageAction;
use crate::protocol::signing::SigningGuard;

fn guard() -> (Fixture, SigningGuard, Block) {
    let fixture = Fixture::new(Profile::Tuned, 0);
    let guard = SigningGuard::new(Arc::new(fixture.script.keys(0)), Height(0));
    let block = fixture.script.first_block();
    (fixture, guard, block)
}

fn record(fixture: &mut Fixture) -> Record {
    let (actions, signals) = fixture.effects();
    assert!(signals.is_empty(), "{signals:?}");
    let [Action::Storage(StorageAction::Record(record))] = &actions[..] else {
        panic!("{actions:?}")
    };
    record.clone()
}

#[test]
fn signatures_are_released_in_order_and_only_once_they_are_durable() {
    let (mut f, mut guard, block) = guard();
    let instance = block.header.instance();
    guard.sign_proposal(&f.cx.chain, block.header.clone(), Round(0), None, None, &mut f.out);
    assert!(matches!(record(&mut f), Record::Proposal(_)));
    assert!(guard.sign_vote(&f.cx.chain, block.subject(0, Prevote), None, &mut f.out));
    assert!(matches!(record(&mut f), Record::Vote(_)));
    let released = |guard: &SigningGuard, f: &Fixture| {
        (
            guard.released_proposal(instance, Round(0)).is_some(),
            guard.released_votes(&f.cx.chain).count(),
        )
    };
    assert_eq!(released(&guard, &f), (false, 0));

    guard.on_vote_log_synced(1, &mut f.out);
    assert!(matches!(f.effects().1[..], [Signal::ProposalReleased(..)]));
    assert_eq!(released(&guard, &f), (true, 0));
    guard.on_vote_log_synced(1, &mut f.out);
    assert!(matches!(f.effects().1[..], [Signal::VoteReleased(_)]));
    assert_eq!(released(&guard, &f), (true, 1));
}

#[test]
#[should_panic(expected = "refusing to sign twice")]
fn a_conflicting_vote_is_refused_after_a_restart_too() {
    let (mut f, mut before, block) = guard();
    before.sign_vote(&f.cx.chain, block.subject(0, Prevote), None, &mut f.out);
    let (_, mut after, _) = guard();
    after.restore(&record(&mut f));
    after.sign_vote(&f.cx.chain, nil(block.subject(0, Prevote)), None, &mut f.out);
}

#[test]
#[should_panic(expected = "refusing to propose twice")]
fn a_second_proposal_for_a_round_is_refused() {
    let (mut f, mut guard, block) = guard();
    for header in [block.header.clone(), block.altered(|it| it.time_ms += 1).header] {
        guard.sign_proposal(&f.cx.chain, header, Round(0), None, None, &mut f.out);
    }
}

#[test]
fn only_a_vote_that_it_did_not_sign_stops_it() {
    let (mut f, mut guard, block) = guard();
    guard.sign_vote(&f.cx.chain, block.subject(0, Prevote), None, &mut f.out);
    guard.on_own_vote_seen(&f.cx.chain, &block.subject(0, Prevote), &mut f.out);
    assert!(guard.may_sign(Height(1)));
    guard.on_own_vote_seen(&f.cx.chain, &block.subject(5, Prevote), &mut f.out);
    assert!(!guard.sign_vote(&f.cx.chain, block.subject(0, Precommit), None, &mut f.out));
}

#[test]
fn a_pause_outlasts_a_restart() {
    let (mut f, mut before, block) = guard();
    before.on_own_vote_seen(&f.cx.chain, &block.subject(0, Prevote), &mut f.out);
    let (_, mut after, _) = guard();
    for action in f.effects().0 {
        if let Action::Storage(StorageAction::Record(record)) = action {
            after.restore(&record);
        }
    }
    let until = Height(1).plus(f.cx.params().consensus.execution_lag.into());
    assert_eq!([until, until.next()].map(|height| after.may_sign(height)), [false, true]);
}
