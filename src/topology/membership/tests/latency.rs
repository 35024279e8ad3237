use super::*;

fn pair(rtt_us: Option<u32>) -> Chain {
    let mut genesis = Blueprint::new(2).mock_genesis();
    genesis.links[0].rtt_us = rtt_us;
    Chain::of(&genesis)
}

fn rtt_after(recorded_us: Option<u32>, claims_us: &[u32]) -> Option<u32> {
    let mut chain = pair(recorded_us);
    for (node, claim_us) in (0..).zip(claims_us) {
        chain.report(node, *claim_us);
    }
    chain.idle(10);
    chain.view().links[0].rtt_us
}

#[test]
fn one_end_cannot_make_a_link_look_shorter_than_the_other_says() {
    assert_eq!(rtt_after(Some(80_000), &[1]), Some(80_000));
    assert_eq!(rtt_after(None, &[1]), None);
    assert_eq!(rtt_after(None, &[1, 60_000]), Some(60_000));
    assert_eq!(rtt_after(None, &[250_000]), Some(250_000));
    assert_eq!(rtt_after(Some(80_000), &[30_000, 20_000]), Some(30_000));
}

#[test]
fn a_small_change_makes_no_view() {
    assert_eq!(rtt_after(Some(100_000), &[119_000, 119_000]), Some(100_000));
    assert_eq!(rtt_after(Some(200), &[5_000, 5_000]), Some(200));
}

#[test]
fn reports_that_come_together_share_a_view() {
    let mut chain = Chain::new(10);
    chain.block_ms = 100;
    (0..10).for_each(|node| chain.report(node, 400_000));
    chain.idle(200);
    assert_eq!(chain.view().id, 1);
    assert!(chain.view().links.iter().all(|link| link.rtt_us == Some(400_000)));
}

#[test]
fn a_flapping_link_makes_views_ever_more_rarely() {
    let mut chain = pair(Some(10_000));
    chain.report(1, 10_000);
    for second in 0..600 {
        chain.report(0, 100_000 << (second % 7));
    }
    assert!((2..=7).contains(&chain.view().id), "{} views", chain.view().id);
}

#[test]
fn hidden_links_are_not_measured() {
    let mut chain = Chain::new(6);
    chain.ask(0, Request::Expose(Some(2))).unwrap();
    assert_eq!(chain.membership.probes(&id(0)).len(), 2);
    chain.ask(0, Request::Latency((1..6).map(|node| (id(node), 900_000)).collect())).unwrap();
    chain.idle(10);
    assert_eq!(chain.view().links.iter().filter(|link| link.rtt_us == Some(900_000)).count(), 2);
}
