//! Properties of a segment's framing, for any records and any pattern of syncs.

use std::ops::Range;
use std::path::Path;

use proptest::collection::vec;
use proptest::prelude::*;

use super::StoreError;
use super::frames::{self, Scan, Writer};
use super::test_disk::TestDisk;
use crate::chain::BlockId;

const GENESIS: BlockId = BlockId([7; 32]);

fn path() -> &'static Path {
    Path::new("log/1.log")
}

/// Each record, and whether a sync follows it. Zeros look like a hole, and ones like a seal.
fn writes() -> impl Strategy<Value = Vec<(Vec<u8>, bool)>> {
    let byte = prop_oneof![Just(0), Just(0xff), any::<u8>()];
    vec((vec(byte, 0..24), any::<bool>()), 0..8)
}

struct Segment {
    disk: TestDisk,
    /// Each record, with the place of its frame.
    records: Vec<(Range<u64>, Vec<u8>)>,
    /// Where the preamble, each frame and each seal begins, and then where the file ends.
    boundaries: Vec<u64>,
    last_seal: u64,
}

impl Segment {
    fn write(writes: Vec<(Vec<u8>, bool)>) -> Self {
        let disk = TestDisk::default();
        let mut writer = Writer::create(&disk, path().into(), GENESIS, None).unwrap();
        // A new segment is a preamble of 56 bytes and a seal.
        let (mut records, mut last_seal) = (Vec::new(), 56);
        let mut boundaries = vec![0, last_seal, writer.bytes()];
        for (record, sync) in writes {
            let offset = writer.append(&record).unwrap();
            records.push((offset..writer.bytes(), record));
            boundaries.push(writer.bytes());
            if sync {
                last_seal = writer.bytes();
                writer.sync().unwrap();
                boundaries.push(writer.bytes());
            }
        }
        Self { disk, records, boundaries, last_seal }
    }

    fn end(&self) -> u64 {
        self.boundaries[self.boundaries.len() - 1]
    }

    /// The start of the preamble, frame or seal that holds the byte at `offset`.
    fn start_of(&self, offset: u64) -> u64 {
        self.boundaries[self.boundaries.partition_point(|start| *start <= offset) - 1]
    }

    fn records_before(&self, offset: u64) -> Vec<Vec<u8>> {
        let whole = self.records.iter().filter(|(place, _)| place.end <= offset);
        whole.map(|(_, record)| record.clone()).collect()
    }

    fn edited(&self, edit: impl FnOnce(&mut Vec<u8>)) -> TestDisk {
        let disk = self.disk.after_kill();
        disk.edit(path(), edit);
        disk
    }
}

fn scan(disk: &TestDisk, may_be_torn: bool) -> Result<Scan, StoreError> {
    frames::scan(disk, path().into(), GENESIS, may_be_torn)
}

fn records(scan: &Scan) -> Vec<Vec<u8>> {
    scan.frames.iter().map(|frame| frame.decode(path()).unwrap()).collect()
}

fn damaged_at(scan: Result<Scan, StoreError>) -> Option<u64> {
    match scan {
        Err(StoreError::Damaged { offset, .. }) => Some(offset),
        _ => None,
    }
}

proptest! {
    #![proptest_config(crate::seeded::cases(64))]

    #[test]
    fn records_read_back_in_order_and_by_offset(writes in writes()) {
        let segment = Segment::write(writes);
        let whole = scan(&segment.disk, false)?;
        prop_assert_eq!(records(&whole), segment.records_before(segment.end()));
        for (place, record) in &segment.records {
            let frame = frames::read_frame(&segment.disk, path(), GENESIS, place.start)?;
            prop_assert_eq!(&frame.decode::<Vec<u8>>(path())?, record);
        }
    }

    /// A segment takes its name only once its preamble is durable, so no crash cuts that.
    #[test]
    fn a_cut_at_any_byte_keeps_the_whole_records_and_writing_resumes(writes in writes()) {
        let segment = Segment::write(writes);
        for cut in segment.boundaries[1]..=segment.end() {
            let disk = segment.edited(|bytes| bytes.truncate(cut as usize));
            let (torn, mut expected) = (scan(&disk, true)?, segment.records_before(cut));
            prop_assert_eq!(&records(&torn), &expected);
            prop_assert_eq!(torn.torn_bytes, cut - segment.start_of(cut));

            Writer::resume(&disk, &torn)?.append(&vec![1u8])?;
            expected.push(vec![1]);
            prop_assert_eq!(records(&scan(&disk, false)?), expected);
        }
    }

    #[test]
    fn a_changed_byte_is_damage_before_the_last_seal_and_a_torn_write_from_there_on(
        writes in writes(),
        flip in 1..=u8::MAX,
    ) {
        let segment = Segment::write(writes);
        for offset in 0..segment.end() {
            let disk = segment.edited(|bytes| bytes[offset as usize] ^= flip);
            let start = segment.start_of(offset);
            prop_assert_eq!(damaged_at(scan(&disk, false)), Some(start));
            if offset < segment.last_seal {
                prop_assert_eq!(damaged_at(scan(&disk, true)), Some(start));
            } else {
                prop_assert_eq!(records(&scan(&disk, true)?), segment.records_before(start));
            }
        }
    }
}
