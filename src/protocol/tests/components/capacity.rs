use super::*;
use crate::protocol::Queueing;
use crate::protocol::capacity::Capacity;

/// Whether the node calls itself overloaded after 15 s. Chunks wait 600 ms for its downlink, which
/// brings `received` bytes in turn, and its peers report these waits.
fn is_overloaded(peers_ms: [u32; 3], received: [u64; 2]) -> bool {
    let (mut f, mut capacity) = (Fixture::new(Profile::Tuned, 3), Capacity::default());
    for (link, ms) in (0..).map(LinkId).zip(peers_ms) {
        f.cx.peers.on_queueing(link, Queueing { inbound_us: 1000 * ms, outbound_us: 0 });
    }
    for tick in 0..30 {
        f.wait(SECOND / 2);
        f.out.counters.chunk_bytes += received[tick % 2];
        capacity.on_link_wait(SECOND * 6 / 10);
        let usual_wait = capacity.on_tick(&f.cx, &mut f.out);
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
            f.out.counters.chunk_bytes += 1000;
            (0..count).for_each(|link| capacity.on_departure(LinkId(link), 2 * SECOND));
            capacity.on_tick(&f.cx, &mut f.out);
        }
        capacity.is_overloaded(&f.cx)
    };
    assert_eq!([1, 2].map(with_slow_links), [false, true]);
}

#[test]
fn only_an_authors_word_on_itself_counts_and_a_quorum_stays_unlisted() {
    let (f, mut capacity) = (Fixture::new(Profile::Tuned, 3), Capacity::default());
    let blocks = f.script.chain(3, 1);
    let mut listed_after = |author: usize, about: usize| {
        let absent = [f.script.index(about)].into_iter().collect();
        capacity.on_header(&f.cx.chain, &blocks[author].altered(|it| it.absent = absent).header);
        let mut listed = Bitmap::default();
        capacity.report(&f.cx, &mut listed);
        listed.iter().count()
    };
    assert_eq!([listed_after(0, 1), listed_after(1, 1), listed_after(2, 2)], [0, 1, 1]);
}

#[test]
fn a_peer_hears_of_queueing_only_once_it_has_greeted() {
    let (mut f, mut capacity) = (Fixture::new(Profile::Tuned, 3), Capacity::default());
    f.cx.peers.on_greeting(LinkId(1));
    capacity.on_tick(&f.cx, &mut f.out);
    assert!(matches!(f.sent()[..], [(LinkId(1), Message::Control(Control::Queueing(_)))]));
}
