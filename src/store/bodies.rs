//! The body log: each block's bytes, written once, before anybody knows whether it will commit.
//!
//! A segment is two files. `.bodies` holds the padded bodies back to back, just as they lie in
//! memory, so direct IO writes them without a copy. `.log` holds each one's header and offset, and
//! gains a frame only after the body is durable. The header's chunk digests are the body's checksum.

use std::ops::Range;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use super::disk::{Access, File};
use super::error::{During, StoreError};
use super::frames::Scan;
use super::log::{BODIES, Catalog, Folder, Log, MAX_FRAMES_BYTES, Root};
use crate::chain::{
    BODY_ALIGNMENT, Body, BodyBuffer, ChunkSet, ConsensusParams, Hash, Header, Height, chunk_range,
};

/// Where a body lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Place {
    segment: Height,
    offset: u64,
}

/// A block in the body log.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Stored {
    pub header: Arc<Header>,
    pub place: Place,
}

impl Stored {
    fn padded_bytes(&self) -> usize {
        (self.header.body_bytes as usize).next_multiple_of(BODY_ALIGNMENT)
    }
}

fn blocks_in(scan: &Scan) -> Result<Vec<Stored>, StoreError> {
    scan.frames.iter().map(|frame| frame.decode(&scan.path)).collect()
}

/// The reading end, for any thread. Every read is checked against the header.
#[derive(Clone)]
pub struct Bodies(Folder);

impl Bodies {
    pub fn new(root: &Root) -> Self {
        Self(Folder::new(root, "blocks"))
    }

    #[cfg(feature = "cli")]
    pub fn folder(&self) -> &Folder {
        &self.0
    }

    #[cfg(feature = "cli")]
    pub fn blocks_in(&self, segment: Height, is_last: bool) -> Result<Vec<Stored>, StoreError> {
        blocks_in(&self.0.scan(segment, is_last)?)
    }

    pub fn body(&self, block: &Stored, params: &ConsensusParams) -> Result<Body, StoreError> {
        if !block.header.is_well_formed(params) {
            return Err(self.damaged(block, 0..0, "its header is malformed"));
        }
        let (body_bytes, padded_bytes) = (block.header.body_bytes as usize, block.padded_bytes());
        let mut buffer = BodyBuffer::with_capacity(padded_bytes);
        buffer.resize(padded_bytes, 0);
        self.read(block, 0, &mut buffer)?;
        if let Some(index) = Body::first_damaged_chunk(&block.header, &buffer) {
            return Err(self.bad_chunk(block, index));
        }
        if buffer[body_bytes..].iter().any(|byte| *byte != 0) {
            return Err(self.damaged(block, body_bytes..padded_bytes, "its padding is not zero"));
        }
        buffer.resize(body_bytes, 0);
        Body::validate(&block.header, buffer, params)
            .map_err(|error| self.damaged(block, 0..body_bytes, &error.to_string()))
    }

    /// Those of `chunks` that the block has, each with its index and digest.
    pub fn chunks(
        &self,
        block: &Stored,
        chunks: ChunkSet,
    ) -> Result<Vec<(u8, Hash, Bytes)>, StoreError> {
        let read = |index: u8| {
            let range = chunk_range(block.header.body_bytes as usize, index);
            let (mut data, hash) =
                (vec![0; range.len()], block.header.chunk_hashes[usize::from(index)]);
            self.read(block, range.start, &mut data)?;
            if Hash::of(&data) != hash {
                return Err(self.bad_chunk(block, index));
            }
            Ok((index, hash, data.into()))
        };
        (chunks & block.header.all_chunks()).iter().map(read).collect()
    }

    fn read(&self, block: &Stored, from: usize, buffer: &mut [u8]) -> Result<(), StoreError> {
        if buffer.is_empty() {
            return Ok(());
        }
        let path = self.0.path(block.place.segment, BODIES);
        let file = self.0.disk().open(&path, Access::Read).during("open", &path)?;
        match file.read(block.place.offset.saturating_add(from as u64), buffer) {
            Err(error) if error.kind() == std::io::ErrorKind::UnexpectedEof => {
                Err(self.damaged(block, from..from + buffer.len(), "the file ends there"))
            }
            outcome => outcome.during("read", &path),
        }
    }

    fn bad_chunk(&self, block: &Stored, index: u8) -> StoreError {
        let range = chunk_range(block.header.body_bytes as usize, index);
        self.damaged(block, range, &format!("chunk {index} does not match its digest"))
    }

    fn damaged(&self, block: &Stored, range: Range<usize>, what: &str) -> StoreError {
        StoreError::damaged(
            &self.0.path(block.place.segment, BODIES),
            block.place.offset.saturating_add(range.start as u64),
            format!(
                "in the next {} bytes, of the block at height {}, {what}",
                range.len(),
                block.header.height
            ),
        )
    }
}

/// A body is written a piece at a time, so a vote on the same volume waits behind one piece at most.
pub const WRITE_PIECE_BYTES: usize = 1 << 20;

/// The writing end.
pub struct BodyLog {
    log: Log,
    file: Box<dyn File>,
    segment_bytes: u64,
    highest: Height,
}

impl BodyLog {
    /// Returns the blocks above `committed`, in the order in which they were stored.
    pub fn open(
        root: &Root,
        committed: Height,
        segment_bytes: u64,
    ) -> Result<(Self, Vec<Stored>), StoreError> {
        let (mut log, scans) = Log::open(Bodies::new(root).0, committed.next(), None)?;
        let mut blocks = Vec::new();
        for (_, scan) in &scans {
            blocks.extend(blocks_in(scan)?);
        }
        let highest = blocks.iter().map(|block| block.header.height).max().unwrap_or_default();
        log.body_bytes = (blocks.last().filter(|block| block.place.segment == log.segment))
            .map_or(0, |block| block.place.offset + block.padded_bytes() as u64);
        let file = Self::open_bodies(&log)?;
        blocks.retain(|block| block.header.height > committed);
        Ok((Self { log, file, segment_bytes, highest }, blocks))
    }

    /// Opens the current segment's bodies, and cuts off any that a crash left without a frame.
    fn open_bodies(log: &Log) -> Result<Box<dyn File>, StoreError> {
        let path = log.folder.path(log.segment, BODIES);
        let file = log.folder.disk().open(&path, Access::Direct).during("open", &path)?;
        let size = file.size().during("read", &path)?;
        if size < log.body_bytes {
            return Err(StoreError::damaged(&path, size, "it ends there, before its last body"));
        } else if size > log.body_bytes {
            file.truncate(log.body_bytes).during("repair", &path)?;
        }
        log.folder.sync().map(|()| file)
    }

    pub fn catalog(&self) -> Catalog {
        self.log.catalog.clone()
    }

    /// Returns once all of `blocks` are durable.
    pub fn append(
        &mut self,
        blocks: &[(Arc<Header>, Arc<Body>)],
    ) -> Result<Vec<Stored>, StoreError> {
        let (segment, start) = (self.log.segment, self.log.body_bytes);
        let path = self.log.folder.path(segment, BODIES);
        let mut stored = Vec::with_capacity(blocks.len());
        for (header, body) in blocks {
            let offset = self.log.body_bytes;
            for piece in body.padded().chunks(WRITE_PIECE_BYTES) {
                self.file.write(self.log.body_bytes, piece).during("write", &path)?;
                self.log.body_bytes += piece.len() as u64;
            }
            self.highest = self.highest.max(header.height);
            stored.push(Stored { header: Arc::clone(header), place: Place { segment, offset } });
        }
        if self.log.body_bytes > start {
            self.file.sync().during("sync", &path)?;
        }
        for block in &stored {
            self.log.append(block)?;
        }
        self.log.sync().map(|()| stored)
    }

    /// Starts a new segment if this one is full, and drops those that lie wholly below `earliest`.
    pub fn trim(&mut self, earliest: Height) -> Result<(), StoreError> {
        let frames_bytes = self.log.frames_bytes();
        if (frames_bytes + self.log.body_bytes >= self.segment_bytes
            || frames_bytes >= MAX_FRAMES_BYTES)
            && self.log.roll(self.highest.next(), None)?
        {
            self.file = Self::open_bodies(&self.log)?;
        }
        self.log.prune(earliest)
    }
}
