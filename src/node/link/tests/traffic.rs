//! What a link carries, and what happens when it is given too much.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::host::{Host, chunk, echo, genesis, keys, wait_until};
use crate::chain::{
    BlockId, Height, InstanceId, Round, Signature, Signer, Subject, ValidatorIndex, VoteKind,
};
use crate::node::link::{CloseReason, Link};
use crate::node::{Config, Wan};
use crate::protocol::{Control, Lane, Message, Votes};

/// About 100 bytes for each vote.
fn votes(count: usize) -> Message {
    let instance = InstanceId { height: Height(1), parent: BlockId([0; 32]) };
    let subject = Subject { instance, round: Round(0), kind: VoteKind::Prevote, block: None };
    let signatures = vec![(ValidatorIndex(0), Signature([0; 96])); count];
    Control::Votes(Arc::new(Votes { subject, signatures })).into()
}

/// Sends 100 MB: far more than the queue, the kernel and the receiver's credit hold between them.
fn flood(from: &Host, link: &Link) {
    let message = chunk(0);
    for _ in 0..1600 {
        from.network.send(link, message.clone());
    }
}

#[test]
fn control_messages_keep_their_order_and_every_chunk_arrives() {
    let (a, b) = (Host::new(1), Host::new(2));
    let link = a.connect(&b);
    for turn in 0..5000 {
        a.network.send(&link, echo(turn));
        if turn < 100 {
            a.network.send(&link, chunk(turn as u8));
        }
    }
    let (control, mut bulk): (Vec<_>, Vec<_>) =
        (0..5100).map(|_| b.receive().0).partition(|message| message.lane() == Lane::Control);
    assert!(control.into_iter().eq((0..5000).map(echo)));
    bulk.sort_by_key(|message| if let Message::Chunk(chunk) = message { chunk.index } else { 0 });
    assert!(bulk.into_iter().eq((0..100).map(chunk)));
}

#[test]
fn a_lost_link_comes_back_under_a_new_name() {
    let (a, b) = (Host::new(1), Host::new(2));
    let old = a.connect(&b);
    b.network.close(&b.link_to(&a), CloseReason::HungUp);
    wait_until("the dialler notices", || old.is_closed());
    let new = a.link_to(&b);
    assert_ne!(new.id, old.id);
    a.network.send(&new, echo(7));
    assert_eq!(b.receive().0, echo(7));
}

#[test]
fn a_peer_that_stops_reading_has_a_capped_queue_and_slows_no_other() {
    let (a, stuck, good) = (Host::new(1), Host::new(2), Host::new(3));
    stuck.network.set_peers(vec![a.as_peer(false)]);
    good.network.set_peers(vec![a.as_peer(false)]);
    a.network.set_peers(vec![stuck.as_peer(true), good.as_peer(true)]);
    let (to_stuck, to_good) = (a.link_to(&stuck), a.link_to(&good));
    flood(&a, &to_stuck);
    assert!(a.network.metrics().dropped.get() > 0);
    assert!(to_stuck.queued_bytes(Lane::Bulk) <= 4 * 4_000_000);
    for index in 0..100 {
        a.network.send(&to_good, chunk(index));
        assert_eq!(good.receive().0, chunk(index));
    }
    // Each of its two flows has read 1 MB ahead of its consensus shard, and no further.
    assert!(stuck.events.len() <= 1 + 2 * 16);
}

#[test]
fn a_vote_overtakes_the_chunks_that_fill_a_link() {
    let (a, b) = (Host::new(1), Host::new(2));
    let link = a.connect(&b);
    flood(&a, &link);
    a.network.send(&link, votes(1));
    // While their credit is held, the chunks behind these cannot move at all.
    let held: Vec<_> =
        std::iter::repeat_with(|| b.receive()).take_while(|(got, _)| *got != votes(1)).collect();
    assert!(held.len() <= 2 * 16);
    drop(held);
    assert!(matches!(b.receive().0, Message::Chunk(_)));
}

#[test]
fn a_full_control_queue_closes_the_link() {
    let (a, b) = (Host::new(1), Host::new(2));
    let (link, message) = (a.connect(&b), votes(1000));
    for _ in 0..1000 {
        a.network.send(&link, message.clone());
    }
    assert!(link.is_closed());
    assert_eq!(a.closes("unresponsive"), 1);
}

#[test]
fn a_frame_over_the_limit_drops_its_sender() {
    let (a, b) = (Host::new(1), Host::new(2));
    let link = a.connect(&b);
    a.network.send(&link, votes(6000));
    wait_until("the sender is dropped", || b.closes("offence") == 1 && link.is_closed());
}

#[test]
fn a_guest_is_read_no_faster_than_its_rate() {
    let mut config = Config::default();
    config.p2p.guest_bytes_per_s = 1_000_000;
    let (guest, host) = (Host::new(1), Host::with(keys(2), &genesis("test"), &config));
    guest.network.set_peers(vec![host.as_peer(true)]);
    let (link, start) = (guest.link_to(&host), Instant::now());
    (0..20).for_each(|index| guest.network.send(&link, chunk(index)));
    (0..20).for_each(|_| drop(host.receive()));
    // 1.3 MB, less the burst of half a second and the frames that are read before they are charged.
    assert!(start.elapsed() >= Duration::from_millis(600));
}

#[test]
fn an_emulated_path_has_its_delay_and_its_cap() {
    let far = |seed, other| {
        let wan = Some(Wan::new([(keys(other).id(), 400_000)].into()));
        Host::with(keys(seed), &genesis("test"), &Config { wan, ..Config::default() })
    };
    let (a, b) = (far(1, 2), far(2, 1));
    let (link, start) = (a.connect(&b), Instant::now());
    a.network.send(&link, echo(1));
    b.receive();
    assert!(start.elapsed() >= Duration::from_millis(200));
    let start = Instant::now();
    (0..60).for_each(|index| a.network.send(&link, chunk(index)));
    (0..60).for_each(|_| drop(b.receive()));
    // 3.9 MB over two flows of 50 Mbit/s, and then the delay.
    assert!(start.elapsed() >= Duration::from_millis(310 + 200));
}
