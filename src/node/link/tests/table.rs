//! The rules of the table, in made-up time.

use std::time::{Duration, Instant};

use crate::chain::{NodeId, Params};
use crate::node::config::P2p;
use crate::node::link::hello::Refusal;
use crate::node::link::state::Origin;
use crate::node::link::table::Table;
use crate::protocol::Peer;

const LOW: NodeId = NodeId([1; 32]);
const HIGH: NodeId = NodeId([2; 32]);
const SECOND: Duration = Duration::from_secs(1);

fn table(me: NodeId, peer: NodeId, now: Instant) -> Table {
    let mut table = Table::new(me, &P2p::default(), &Params::default());
    let peer = Peer { id: peer, address: "peer:1".into(), neighbour: true, former_ids: Vec::new() };
    table.set_validators(vec![peer], now);
    table
}

fn origin(peer: NodeId, outbound: bool, session: u64) -> Origin {
    Origin { peer, address: ([127, 0, 0, 1], 1).into(), outbound, session }
}

#[test]
fn both_ends_of_crossed_dials_keep_the_same_one_in_any_order() {
    let now = Instant::now();
    for (me, peer) in [(LOW, HIGH), (HIGH, LOW)] {
        for order in [[LOW, HIGH], [HIGH, LOW]] {
            let mut table = table(me, peer, now);
            for dialler in order {
                drop(table.join(origin(peer, dialler == me, dialler.0[0].into()), 0, now));
            }
            assert_eq!(table.link_to(&peer).unwrap().session, 1);
        }
    }
}

#[test]
fn a_peer_that_dials_again_later_replaces_its_old_link() {
    let now = Instant::now();
    let mut table = table(LOW, HIGH, now);
    let old = table.join(origin(HIGH, true, 1), 0, now).unwrap().link;
    let new = table.join(origin(HIGH, false, 2), 0, now + 6 * SECOND).unwrap();
    assert_eq!(new.replaced.unwrap().id, old.id);
    table.remove(&old, false, now);
    assert_eq!(table.link_to(&HIGH).unwrap().id, new.link.id);
}

#[test]
fn a_slot_is_filled_once_and_a_node_does_not_link_to_its_own_key() {
    let now = Instant::now();
    let mut table = table(LOW, HIGH, now);
    assert!(!table.join(origin(HIGH, true, 1), 0, now).unwrap().complete);
    assert_eq!(table.join(origin(HIGH, true, 1), 0, now).err(), Some(Refusal::Duplicate));
    assert_eq!(table.join(origin(LOW, false, 2), 0, now).err(), Some(Refusal::SameKey));
}

#[test]
fn each_offence_doubles_the_back_off_in_both_directions() {
    let mut now = Instant::now();
    let mut table = table(LOW, HIGH, now);
    for (session, seconds) in (0..).zip([2, 4, 8]) {
        let link = table.join(origin(HIGH, false, session), 0, now).unwrap().link;
        table.remove(&link, true, now);
        now += seconds * SECOND;
        let early = now - SECOND / 10;
        assert_eq!(table.join(origin(HIGH, false, 99), 0, early).err(), Some(Refusal::BackedOff));
        assert_eq!(table.take_due(early), (Vec::new(), Some(now)));
    }
}

#[test]
fn dials_slow_down_and_an_outage_is_reported_once() {
    let mut now = Instant::now();
    let mut table = table(LOW, HIGH, now);
    let (mut gaps, mut reports) = (Vec::new(), 0);
    for _ in 0..30 {
        assert_eq!(table.take_due(now).0.len(), 1);
        reports += usize::from(table.dial_ended(&HIGH, true, now));
        gaps.push(table.take_due(now).1.unwrap() - now);
        now += gaps[gaps.len() - 1];
    }
    assert!(gaps[0] < SECOND / 5 && (SECOND * 9 / 10..SECOND * 21 / 10).contains(&gaps[29]));
    assert_eq!(reports, 1);
}

#[test]
fn a_link_comes_up_once_with_a_connection_for_each_lane() {
    let now = Instant::now();
    let mut table = table(LOW, HIGH, now);
    let mut join = |slot| table.join(origin(HIGH, false, 1), slot, now).unwrap().complete;
    assert_eq!([2, 0, 1, 3].map(&mut join), [false, false, true, false]);
}

#[test]
fn one_other_identity_at_a_peers_address_is_dialled_at_a_time() {
    let (now, [first, second, third]) = (Instant::now(), [3, 4, 5].map(|n| NodeId([n; 32])));
    let mut table = table(LOW, HIGH, now);
    let due =
        |table: &mut Table| table.take_due(now).0.into_iter().map(|it| it.0).collect::<Vec<_>>();
    [LOW, first, second].into_iter().for_each(|id| table.on_other_node_found(HIGH, id, now));
    assert_eq!(due(&mut table), [HIGH, second]);
    table.join(origin(second, true, 1), 0, now).unwrap();
    table.on_other_node_found(HIGH, third, now);
    assert_eq!(due(&mut table), []);
}
