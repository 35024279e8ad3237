//! Going on after a faulty application, and after a rollback.

use super::rig::*;
use crate::chain::Height;
use crate::node::storage::Rollback;
use crate::store::VoteLog;

/// A sound home and one whose application is faulty from `faulty_from`, with the same six blocks.
/// A failed transaction may run again, so the fault reaches the duplicate window.
fn homes(faulty_from: u64) -> (Home, Home, Vec<Block>) {
    let mut sound = Home::new();
    std::sync::Arc::make_mut(&mut sound.genesis).version = 2;
    std::sync::Arc::make_mut(&mut sound.genesis).time_ms = 0;
    let mut faulty = sound.on(Default::default());
    faulty.app.faulty_from = Some(faulty_from);
    let (mut maker, mut node) = (sound.open().unwrap(), faulty.open().unwrap());
    let blocks: Vec<_> =
        ["a", "b", "c", "d", "e", "e"].map(|tx| maker.extend(&[&[tx, "a"]])).into();
    blocks.iter().for_each(|block| node.apply(block).unwrap());
    drop((maker, node));
    (sound, faulty, blocks)
}

#[track_caller]
fn assert_goes_on_like(sound: &Home, mended: &Home) {
    let (sound, mut node) = (sound.on(sound.disk.after_kill()), mended.open().unwrap());
    let mut maker = sound.open().unwrap();
    assert_eq!(node.recovered.app_hashes, maker.recovered.app_hashes);
    assert_eq!(node.recovered.membership, maker.recovered.membership);
    for txs in [["e", "f"], ["d", "g"]] {
        node.apply(&maker.extend(&[&txs])).unwrap();
    }
    drop((maker, node));
    assert_eq!(*mended.app.saved(), *sound.app.saved());
    assert_eq!(mended.verify().unwrap().height, Height(8));
}

#[test]
fn a_fixed_application_replaces_the_results_that_no_header_confirms() {
    let (sound, faulty, _) = homes(5);
    assert_goes_on_like(&sound, &faulty.on(faulty.disk.clone()));
}

#[test]
fn results_that_a_header_confirms_are_never_replaced() {
    let (sound, ..) = homes(5);
    let mut faulty = sound.on(sound.disk.clone());
    faulty.app.faulty_from = Some(4);
    assert!(faulty.refusal().contains("hash after height 4"));
    assert_goes_on_like(&sound, &sound.on(sound.disk.after_kill()));
}

#[test]
fn a_power_cut_at_any_point_of_the_correction_loses_no_block() {
    let (sound, faulty, _) = homes(5);
    for changes in 0.. {
        let mended = faulty.on(faulty.disk.after_kill());
        mended.disk.fill_after(changes);
        if mended.open().is_ok() {
            return assert!(changes > 10);
        }
        let disk = mended.disk.after_power_cut(changes);
        assert_goes_on_like(&sound, &Home { disk, ..mended });
    }
}

#[test]
fn a_rollback_keeps_the_blocks_whether_or_not_the_application_follows() {
    let (sound, faulty, _) = homes(5);
    let roll_back = |home: &Home, to: Option<u64>| {
        Rollback::plan(&home.root(), &home.genesis, to.map(Height))?.carry_out()
    };
    let error = roll_back(&faulty, Some(3)).unwrap_err().to_string();
    assert!(error.contains("signed the results up to height 4"), "{error}");
    for height in [5, 4] {
        roll_back(&faulty, None).unwrap();
        assert_eq!(faulty.verify().unwrap().height, Height(height));
    }
    assert!(roll_back(&faulty, None).is_err());
    assert_goes_on_like(&sound, &faulty.on(faulty.disk.clone()));

    let unmoved = sound.on(sound.disk.after_kill());
    drop(unmoved.open().unwrap());
    roll_back(&unmoved, Some(4)).unwrap();
    assert_goes_on_like(&sound, &unmoved);
}

#[test]
fn a_node_that_was_reset_knows_which_heights_its_vote_log_has_dropped() {
    let (home, blocks) = (Home::new(), homes(7).2);
    let (mut log, _) = VoteLog::open(&home.root(), Height(0)).unwrap();
    log.append(&vec![blocks[3].record(); 8000]).unwrap();
    log.trim(Height(4)).unwrap();
    assert_eq!(home.open().unwrap().recovered.forgotten_to, Height(4));
}
