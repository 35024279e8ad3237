//! Full disks, power cuts, torn records and damage.

use std::path::{Path, PathBuf};

use super::rig::{Block, Home};
use crate::chain::{BlockId, Height, Record, Round};
use crate::node::storage::{Retention, StorageError};
use crate::protocol::{Event, LinkId, Part, StorageAction};
use crate::store::test_disk::TestDisk;

/// Blocks with and without transactions, and one that repeats the first transaction.
fn chain() -> (Home, Vec<Block>) {
    let home = Home::new();
    let mut node = home.open().unwrap();
    let txs: [&[&[&str]]; 7] =
        [&[&["a", "b"]], &[], &[&["c"]], &[&["d"], &["e"]], &[], &[&["f"]], &[&["a", "g"]]];
    (home, txs.map(|txs| node.extend(txs)).into())
}

/// What storage has said would survive.
#[derive(Default)]
struct Promised {
    records: Vec<Record>,
    stored: Vec<(Height, BlockId)>,
    executed: Height,
}

fn run(home: &Home, blocks: &[Block], promised: &mut Promised) -> Result<(), StorageError> {
    let mut node = home.open()?;
    for block in &blocks[node.reader.status().executed.0 as usize..] {
        node.ask(StorageAction::Record(block.record()))?;
        promised.records.push(block.record());
        node.ask(block.store())?;
        promised.stored.push((block.header.height, block.header.id()));
        node.ask(block.commit())?;
        promised.executed = block.header.height;
    }
    node.backend.close().map(drop)
}

fn assert_kept(home: &Home, promised: &Promised) {
    let recovered = home.open().unwrap().recovered;
    let last = recovered.last.map_or(Height(0), |last| last.height);
    assert!(last >= promised.executed);
    for record in promised.records.iter().filter(|record| record.height() > last) {
        assert!(recovered.records.contains(record));
    }
    for (_, id) in promised.stored.iter().filter(|(height, _)| *height > last) {
        assert!(recovered.blocks.iter().any(|(header, _)| header.id() == *id));
    }
}

#[test]
fn nothing_acknowledged_is_lost_wherever_the_disk_fills_and_the_power_fails() {
    let (reference, blocks) = chain();
    for changes in 0.. {
        let mut home = Home::new();
        home.config.segment_bytes = 6000;
        home.config.retention = Retention { bytes: None, heights: Some(2) };
        home.disk.fill_after(changes);
        let mut promised = Promised::default();
        let Err(error) = run(&home, &blocks, &mut promised) else {
            assert!(changes > 150 && home.verify().unwrap().earliest > Height(3));
            return;
        };
        assert!(error.to_string().contains("free some space"), "{error}");
        let cuts = (0..6).map(|seed| home.disk.after_power_cut(6 * changes + seed));
        for disk in cuts.chain([home.disk.after_kill()]) {
            let again = home.on(disk);
            *again.app.saved() = home.app.saved().clone();
            assert_kept(&again, &promised);
            run(&again, &blocks, &mut Promised::default()).unwrap();
            assert_eq!(*again.app.saved(), *reference.app.saved());
            assert_eq!(again.verify().unwrap().block, Some(blocks[6].header.id()));
        }
    }
}

#[test]
fn what_a_restart_finds_after_a_kill_survives_a_later_power_cut() {
    let (_, blocks) = chain();
    for changes in 20..60 {
        let home = Home::new();
        home.disk.fill_after(changes);
        run(&home, &blocks, &mut Promised::default()).unwrap_err();
        let killed = home.on(home.disk.after_kill());
        let found = killed.open().unwrap().recovered;
        let later = home.on(killed.disk.after_power_cut(0)).open().unwrap().recovered;
        assert_eq!(
            (later.last, later.records, later.blocks),
            (found.last, found.records, found.blocks)
        );
    }
}

fn file(log: &str, extension: &str) -> PathBuf {
    format!("data/{log}/{:020}.{extension}", 1).into()
}

fn edited(disk: &TestDisk, path: &Path, edit: impl FnOnce(&mut Vec<u8>)) -> TestDisk {
    let copy = disk.after_kill();
    copy.edit(path, edit);
    copy
}

#[test]
fn a_last_record_torn_at_any_byte_is_dropped() {
    let ((_, blocks), home) = (chain(), Home::new());
    let (mut node, block) = (home.open().unwrap(), &blocks[0]);
    let steps = [
        ("votes", StorageAction::Record(block.record())),
        ("blocks", block.store()),
        ("commits", block.commit()),
    ];
    for (log, action) in steps {
        let (before, path) = (home.disk.after_kill(), file(log, "log"));
        node.ask(action).unwrap();
        let (start, after) = (before.files()[&path].len(), home.disk.files());
        let bodies = file("blocks", "bodies");
        before.edit(&bodies, |bytes| bytes.clone_from(&after[&bodies]));
        // The record is whole once only its seal is cut.
        let whole = after[&path].len() - 12;
        for cut in start..=after[&path].len() {
            let torn =
                home.on(edited(&before, &path, |bytes| *bytes = after[&path][..cut].to_vec()));
            torn.verify().unwrap();
            let found = torn.open().unwrap().recovered;
            let kept = match log {
                "votes" => !found.records.is_empty(),
                "blocks" => !found.blocks.is_empty(),
                _ => found.last.is_some(),
            };
            assert_eq!(kept, cut >= whole, "{log} cut at {cut}");
            run(&torn, &blocks[..2], &mut Promised::default()).unwrap();
        }
    }
}

/// The offset that `error` names in `path`.
fn offset_in(error: &str, path: &Path) -> usize {
    let rest = error.strip_prefix(&format!("{} is damaged at offset ", path.display()));
    rest.and_then(|rest| rest.split(':').next()?.parse().ok()).unwrap_or_else(|| panic!("{error}"))
}

#[test]
fn a_change_to_any_synced_byte_is_named_by_verify_and_stops_a_start() {
    let ((_, blocks), home) = (chain(), Home::new());
    run(&home, &blocks[..2], &mut Promised::default()).unwrap();
    home.open().unwrap().ask(blocks[2].store()).unwrap();
    let found = home.verify().unwrap();
    assert_eq!((found.blocks, found.txs, found.other_blocks, found.torn_bytes), (2, 2, 1, 0));
    for (path, bytes) in home.disk.files() {
        // A log's last seal is not synced, so a bad one is a torn write.
        let is_log = path.extension().unwrap() == "log";
        for at in 0..bytes.len() - if is_log { 12 } else { 0 } {
            let damaged = home.on(edited(&home.disk, &path, |bytes| bytes[at] ^= 1 << (at % 8)));
            let offset = offset_in(&damaged.verify().unwrap_err().to_string(), &path);
            assert!((offset..offset + 4096).contains(&at));
            if at % 7 == 0 {
                let before = damaged.disk.files().remove(&path);
                assert_eq!(offset_in(&damaged.refusal(), &path), offset);
                assert_eq!(damaged.disk.files().remove(&path), before);
            }
        }
    }
}

#[test]
fn a_damaged_chunk_is_never_served() {
    let (home, blocks) = chain();
    let (mut node, path, header) =
        (home.open().unwrap(), file("blocks", "bodies"), &blocks[2].header);
    home.disk.edit(&path, |bytes| bytes[4096] ^= 1);
    let part = Part::Chunks { block: header.id(), chunks: header.all_chunks() };
    let error = node
        .ask(StorageAction::Serve { link: LinkId(1), height: header.height, part })
        .unwrap_err();
    assert_eq!((offset_in(&error.to_string(), &path), node.sent.len()), (4096, 0));
}

#[test]
fn the_vote_log_drops_only_committed_heights() {
    let ((_, blocks), home) = (chain(), Home::new());
    let mut node = home.open().unwrap();
    let mut sign = |block: &Block, rounds: u32| {
        let Record::Vote(mut vote) = block.record() else { unreachable!() };
        for round in 0..rounds {
            vote.subject.round = Round(round);
            node.backend.handle().submit(StorageAction::Record(Record::Vote(vote)));
        }
        let mut waiting = rounds as usize;
        while waiting > 0 {
            let Event::VoteLogSynced { count } = node.next_event().unwrap() else { unreachable!() };
            waiting -= count;
        }
    };
    // Each is more than a segment.
    sign(&blocks[0], 6000);
    sign(&blocks[1], 6000);
    drop(node);
    let mut node = home.open().unwrap();
    assert_eq!(node.recovered.records.len(), 12_000);
    node.apply(&blocks[0]).unwrap();
    node.ask(StorageAction::Record(blocks[2].record())).unwrap();
    drop(node);
    assert!(!home.disk.files().contains_key(&file("votes", "log")));
    assert_eq!(home.open().unwrap().recovered.records.len(), 6001);
}

#[test]
fn data_of_another_chain_or_a_later_format_is_refused() {
    let (home, _) = chain();
    let mut other = home.clone();
    std::sync::Arc::make_mut(&mut other.genesis).time_ms += 1;
    assert!(other.refusal().contains("another genesis"));
    home.disk.edit(&file("votes", "log"), |bytes| {
        bytes[8] = 2;
        let crc = crc32fast::hash(&bytes[..52]);
        bytes[52..56].copy_from_slice(&crc.to_le_bytes());
    });
    assert!(home.refusal().contains("has format version 2"));
}
