//! A durable log with bounded disk use, written with direct IO as Duet's is.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

const ALIGNMENT: usize = 4096;
const SEGMENT_BYTES: usize = 64_000_000;
const KEPT_SEGMENTS: u64 = 8;

pub struct Log {
    stem: PathBuf,
    segment: u64,
    file: File,
    written: usize,
    scratch: Vec<u8>,
}

fn create(path: PathBuf) -> io::Result<File> {
    OpenOptions::new().create_new(true).write(true).custom_flags(libc::O_DIRECT).open(path)
}

impl Log {
    pub fn new(stem: PathBuf) -> io::Result<Self> {
        Ok(Self {
            file: create(stem.with_extension("0"))?,
            stem,
            segment: 0,
            written: 0,
            scratch: Vec::new(),
        })
    }

    /// Returns once `bytes` would survive a power cut.
    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        if self.written >= SEGMENT_BYTES {
            (self.segment, self.written) = (self.segment + 1, 0);
            self.file = create(self.stem.with_extension(self.segment.to_string()))?;
            if let Some(old) = self.segment.checked_sub(KEPT_SEGMENTS) {
                fs::remove_file(self.stem.with_extension(old.to_string()))?;
            }
        }
        let padded = bytes.len().next_multiple_of(ALIGNMENT);
        self.scratch.resize(self.scratch.len().max(padded + ALIGNMENT), 0);
        let start = self.scratch.as_ptr().align_offset(ALIGNMENT);
        self.scratch[start..][..bytes.len()].copy_from_slice(bytes);
        self.file.write_all(&self.scratch[start..][..padded])?;
        self.written += padded;
        self.file.sync_data()
    }
}
