//! A durable log with bounded disk use, written with direct IO as Duet's is.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::mpsc::Receiver;

use bytes::Bytes;
use tokio::sync::oneshot;

const ALIGNMENT: usize = 4096;
const SEGMENT_BYTES: usize = 64_000_000;
const KEPT_SEGMENTS: u64 = 8;

/// A record, and whom to tell once it would survive a power cut.
pub type Append = (Bytes, oneshot::Sender<()>);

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

    /// Records that wait together share one write and one sync.
    pub fn serve(mut self, appends: &Receiver<Append>) -> io::Result<()> {
        while let Ok(first) = appends.recv() {
            let (records, waiting): (Vec<_>, Vec<_>) =
                std::iter::once(first).chain(appends.try_iter()).unzip();
            self.append(&records)?;
            for waiter in waiting {
                waiter.send(()).ok();
            }
        }
        Ok(())
    }

    fn append(&mut self, records: &[Bytes]) -> io::Result<()> {
        if self.written >= SEGMENT_BYTES {
            (self.segment, self.written) = (self.segment + 1, 0);
            self.file = create(self.stem.with_extension(self.segment.to_string()))?;
            if let Some(old) = self.segment.checked_sub(KEPT_SEGMENTS) {
                fs::remove_file(self.stem.with_extension(old.to_string()))?;
            }
        }
        let padded = records.iter().map(Bytes::len).sum::<usize>().next_multiple_of(ALIGNMENT);
        self.scratch.resize(self.scratch.len().max(padded + ALIGNMENT), 0);
        let start = self.scratch.as_ptr().align_offset(ALIGNMENT);
        let mut room = &mut self.scratch[start..];
        records.iter().try_for_each(|record| room.write_all(record))?;
        self.file.write_all(&self.scratch[start..][..padded])?;
        self.written += padded;
        self.file.sync_data()
    }
}
