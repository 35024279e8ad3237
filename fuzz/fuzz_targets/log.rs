//! Segments with arbitrary records and arbitrary damage. Recovery gives an error or a prefix of
//! what was written, and no reader of records panics.

#![no_main]

use std::io::{self, Write};
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use duet::internals::{
    BlockId, BlockResults, Bodies, BodyLog, CommitLog, Folder, Height, IdLog, Log, Membership,
    OsDisk, Params, Root, VoteLog,
};

/// A record with a valid checksum, whatever it holds.
struct Raw<'a>(&'a [u8]);

impl BorshSerialize for Raw<'_> {
    fn serialize<W: Write>(&self, writer: &mut W) -> io::Result<()> {
        writer.write_all(self.0)
    }
}

/// Which log; a place to cut it and bytes to flip; and its records, each with whether a sync follows.
type Input<'a> = (u8, Option<u16>, [Option<(u16, u8)>; 2], Vec<(bool, &'a [u8])>);

libfuzzer_sys::fuzz_target!(|input: Input<'_>| {
    let (kind, cut, flips, records) = input;
    // The segment's salt comes from here, and a finding must replay.
    fastrand::seed(0);
    let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
    let root = Root { disk: Arc::new(OsDisk), dir: dir.path().into(), genesis: BlockId([1; 32]) };
    let folder = match kind % 4 {
        0 => VoteLog::folder(&root),
        1 => IdLog::folder(&root),
        2 => Bodies::new(&root).folder().clone(),
        _ => {
            let folder = CommitLog::open(&root, &[]).unwrap().0.commits().folder().clone();
            std::fs::remove_dir_all(folder.dir()).unwrap();
            folder
        }
    };
    let (mut log, _) = Log::open(folder.clone(), Height(0), None).unwrap();
    for (syncs, record) in &records {
        log.append(&Raw(record)).unwrap();
        if *syncs {
            log.sync().unwrap();
        }
        read_record(record);
    }
    let is_intact = !damage(&folder, cut, flips);
    match Log::open(folder, Height(0), None) {
        Ok((_, scans)) => {
            let read: Vec<&[u8]> =
                scans[0].1.frames.iter().map(|frame| &frame.payload[..]).collect();
            let written: Vec<&[u8]> = records.iter().map(|(_, record)| *record).collect();
            assert!(if is_intact { written == read } else { written.starts_with(&read) });
        }
        Err(error) => assert!(!is_intact, "{error}"),
    }
    read_log(&root, kind);
});

/// Returns whether the segment changed.
fn damage(folder: &Folder, cut: Option<u16>, flips: [Option<(u16, u8)>; 2]) -> bool {
    let path = std::fs::read_dir(folder.dir()).unwrap().next().unwrap().unwrap().path();
    let whole = std::fs::read(&path).unwrap();
    let mut bytes = whole.clone();
    for (place, bits) in flips.into_iter().flatten() {
        bytes[usize::from(place) % whole.len()] ^= bits;
    }
    bytes.truncate(cut.map_or(usize::MAX, usize::from));
    std::fs::write(&path, &bytes).unwrap();
    bytes != whole
}

/// What the commit log carries inside its records.
fn read_record(mut record: &[u8]) {
    Membership::from_bytes(record).ok();
    if let Ok(results) = BlockResults::deserialize(&mut record) {
        (0..8).for_each(|index| drop(results.tx(index).clone()));
    }
}

fn read_log(root: &Root, kind: u8) {
    match kind % 4 {
        0 => drop(VoteLog::open(root, Height(0))),
        1 => drop(IdLog::open(root, &Params::default().consensus, |_| {})),
        2 => {
            let blocks = BodyLog::open(root, Height(0), 4096).map(|(_, blocks)| blocks);
            for block in blocks.unwrap_or_default() {
                Bodies::new(root).body(&block, &Params::default().consensus).ok();
            }
        }
        _ => {
            if let Ok((log, _)) = CommitLog::open(root, &[]) {
                (0..3).for_each(|height| drop(log.commits().get(Height(height))));
            }
        }
    }
}
