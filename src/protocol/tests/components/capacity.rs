use super::*;
use crate::protocol::Queueing;
use crate::protocol::capacity::Capacity;

/// Whether the node calls itself overloaded after 15 s. Chunks wait 600 ms for its downlink, which
/// brings `received` bytes in turn, and its peers report these waits.
fn is_overloaded(peers_ms: [u32; 3], received: [usize; 2]) -> bool {
    becomes_overloaded(Fixture::new(Profile::Tuned, 3), peers_ms, received)
}

fn becomes_overloaded(mut f: Fixture, peers_ms: [u32; 3], received: [usize; 2]) -> bool {
    let mut capacity = Capacity::default();
    for (link, ms) in (0..).map(LinkId).zip(peers_ms) {
        f.cx.peers.on_queueing(link, Queueing { inbound_us: 1000 * ms, outbound_us: 0 });
    }
    for tick in 0..30 {
        f.wait(SECOND / 2);
        capacity.on_chunk_bytes(received[tick % 2], 0);
        capacity.on_link_wait(&f.cx, SECOND * 6 / 10);
        let usual_wait = capacity.on_tick(&f.cx, &mut f.out).inbound;
        f.cx.pace.on_usual_wait(usual_wait);
    }
    capacity.is_overloaded(&f.cx)
}

#[test]
fn a_full_downlink_is_overloaded_only_while_most_others_have_room() {
    assert!(is_overloaded([20, 20, 20], [1000, 1000]));
    assert!(!is_overloaded([0, 550, 550], [1000, 1000]));
}

#[test]
fn a_full_downlink_that_the_chain_has_left_behind_is_overloaded_though_others_are_busy() {
    let trailing = |peers_ms| {
        let mut f = Fixture::new(Profile::Tuned, 3);
        f.decide(&f.script.first_block());
        becomes_overloaded(f, peers_ms, [1000, 1000])
    };
    assert!(!is_overloaded([300; 3], [1000, 1000]));
    assert_eq!([[300; 3], [550; 3]].map(trailing), [true, false]);
}

#[test]
fn chunks_that_come_late_and_in_bursts_do_not_make_a_downlink_full() {
    assert!(!is_overloaded([20, 20, 20], [1000, 0]));
}

#[test]
fn an_uplink_is_overloaded_only_if_it_is_slow_to_more_than_a_third_of_the_power() {
    let with_slow_links = |count| {
        let (mut f, mut capacity) = (Fixture::new(Profile::Tuned, 3), Capacity::default());
        (0..3).for_each(|link| {
            f.cx.peers.on_queueing(LinkId(link), Queueing { inbound_us: 0, outbound_us: 0 })
        });
        for _ in 0..30 {
            capacity.on_chunk_bytes(1000, 0);
            (0..count).for_each(|link| capacity.on_departure(LinkId(link), 2 * SECOND));
            capacity.on_tick(&f.cx, &mut f.out);
        }
        capacity.is_overloaded(&f.cx)
    };
    assert_eq!([1, 2].map(with_slow_links), [false, true]);
}

#[test]
fn a_quorum_stays_unlisted_and_only_a_first_claim_can_be_taken_back() {
    let (f, mut capacity) = (Fixture::new(Profile::Tuned, 3), Capacity::default());
    let mut listed_after = |(place, overloaded)| {
        capacity.on_declared(&f.cx.chain, f.script.id(place), overloaded);
        let mut listed = Bitmap::default();
        capacity.report(&f.cx, &mut listed);
        listed.iter().count()
    };
    let claims = [(1, true), (1, false), (1, true), (1, false), (1, false), (2, true)];
    assert_eq!(claims.map(&mut listed_after), [1, 0, 1, 1, 1, 1]);
}

#[test]
fn a_peer_hears_of_queueing_only_once_it_has_greeted() {
    let (mut f, mut capacity) = (Fixture::new(Profile::Tuned, 3), Capacity::default());
    f.cx.peers.on_greeting(LinkId(1));
    capacity.on_tick(&f.cx, &mut f.out);
    assert!(matches!(f.sent()[..], [(LinkId(1), Message::Control(Control::Queueing(_)))]));
}
