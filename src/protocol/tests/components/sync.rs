use super::*;
use crate::protocol::sync::BlockSync;

#[test]
fn a_peer_that_does_not_show_its_certificates_is_no_longer_believed() {
    let (mut f, mut sync) = (Fixture::new(Profile::Tuned, 3), BlockSync::default());
    sync.on_link_up(LinkId(1), &f.script.id(1));
    sync.on_status(&f.cx, LinkId(1), &status(100), &mut f.out);
    f.cx.peers.on_status(&f.cx.chain, LinkId(1), &status(100), &mut f.out);
    sync.request_commits(&f.cx, &mut f.out);
    assert!(f.sent().contains(&(LinkId(1), Control::WantCommit(Height(1)).into())));
    assert!(sync.is_behind(&f.cx));
    f.wait(2 * SECOND);
    sync.request_commits(&f.cx, &mut f.out);
    assert!(!sync.is_behind(&f.cx));
}

#[test]
fn a_height_that_can_now_be_checked_is_asked_for_at_once_on_one_peers_word() {
    let (mut f, mut sync) = (Fixture::new(Profile::Tuned, 3), BlockSync::default());
    f.cx.chain.on_commit(f.script.first_block().header, f.cx.now());
    sync.on_link_up(LinkId(1), &f.script.id(1));
    sync.on_horizon_advanced(&f.cx, &mut f.out);
    assert_eq!(f.out.timers.earliest(), None);
    f.cx.peers.on_status(&f.cx.chain, LinkId(1), &status(100), &mut f.out);
    assert!(!sync.is_behind(&f.cx));
    sync.on_horizon_advanced(&f.cx, &mut f.out);
    assert_eq!(f.out.timers.earliest(), Some(f.cx.now()));
}
