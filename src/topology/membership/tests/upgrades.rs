//! Votes for new rules.

use super::*;

#[test]
fn new_rules_are_due_from_the_first_height_that_a_quorum_consents_to() {
    let mut chain = Chain::new(4);
    let mut vote = |node, from| {
        let upgrade = Upgrade { version: 2, from: Height(from) };
        chain.ask(node, Request::Approve(upgrade.as_update())).unwrap();
        chain.membership.upgrades(u64::MAX)[0].from.map(|from| from.0)
    };
    assert_eq!([vote(0, 50), vote(1, 90), vote(2, 70)], [None, None, Some(90)]);
    assert_eq!([vote(3, 1), vote(0, 0), vote(1, 0)], [Some(70), Some(90), None]);
    // A build that knows nothing of these votes has the same views, and can read the state.
    assert_eq!((chain.view().id, chain.membership.to_bytes()[0]), (0, 1));
    assert_eq!(chain.membership.motions(), []);
}
