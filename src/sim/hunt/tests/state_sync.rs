//! State sync in the hunt's schedules, and in single situations.

use std::time::Duration;

use super::assert_caught;
use super::fixture::{Log, SECOND, network, start, wait};
use crate::chain::{Height, Profile};
use crate::planted::Bug;
use crate::protocol::state_sync::{Progress, Trust};
use crate::sim::hunt::Schedule;
use crate::sim::hunt::step::Step;
use crate::sim::{Crash, HostId, Lie, Pruning, World};

fn tells(schedule: &Schedule, lie: Lie) -> bool {
    let is_lie =
        |step: &Step| matches!(step, Step::Prune { pruning, .. } if pruning.lie == Some(lie));
    schedule.steps.iter().any(|(_, step)| is_lie(step))
}

#[test]
fn believing_one_voucher_is_caught() {
    assert_caught(Bug::BelievedOneVoucher, &["restoration"], |it| tells(it, Lie::FalseState));
}

#[test]
fn taking_pieces_unchecked_is_caught() {
    assert_caught(Bug::UncheckedPieces, &["restoration"], |it| tells(it, Lie::FalsePieces));
}

/// Four validators that prune, of which the first `liars` make false snapshots. The fifth host is a
/// full node that went down at once, and is far behind by now.
fn pruned_world(liars: usize) -> World<Log> {
    let mut world = start(network(4, Profile::Tuned, &[9], |it| it.consensus.heartbeat_ms = 200));
    world.crash(HostId(4), Crash::Kill);
    for host in 0..4 {
        let lie = (host < liars).then_some(Lie::FalseState);
        world.set_pruning(HostId(host), Pruning { retain_blocks: 70, snapshot_blocks: 20, lie });
    }
    wait(&mut world, 30 * SECOND);
    assert!(world.earliest(HostId(0)) > Height(1));
    world
}

fn is_level(world: &World<Log>) -> bool {
    world.chain(HostId(4)).len() + 3 >= world.chain(HostId(3)).len()
}

#[test]
fn a_node_behind_all_retention_gets_level_by_itself_beside_a_liar() {
    let mut world = pruned_world(1);
    world.start(HostId(4)).unwrap();
    wait(&mut world, 10 * SECOND);
    assert!(is_level(&world) && world.earliest(HostId(4)) > Height(1));
    assert_eq!(world.hooks.halts, []);
}

#[test]
fn a_quarter_of_the_power_takes_no_node_out_of_its_chain() {
    let mut world = pruned_world(1);
    (1..4).for_each(|host| world.crash(HostId(host), Crash::Kill));
    world.start(HostId(4)).unwrap();
    for _ in 0..600 {
        wait(&mut world, Duration::from_millis(100));
        assert_eq!(world.join_progress(HostId(4)), None);
    }
}

#[test]
fn a_newcomer_waits_for_its_trusted_block_and_takes_no_other() {
    let mut world = pruned_world(0);
    let last = world.chain(HostId(0)).last().unwrap().header.clone();
    let trust = Trust { height: last.height, block: last.parent };
    world.set_trust(HostId(4), trust);
    world.start(HostId(4)).unwrap();
    wait(&mut world, 5 * SECOND);
    let waiting = Progress::NoTrustedBlock { trust, other: Some(last.id()) };
    assert_eq!(world.join_progress(HostId(4)), Some(waiting));

    world.crash(HostId(4), Crash::Kill);
    world.set_trust(HostId(4), Trust { block: last.id(), ..trust });
    world.start(HostId(4)).unwrap();
    wait(&mut world, 5 * SECOND);
    assert!(is_level(&world));
}
