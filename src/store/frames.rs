//! One segment file: a preamble, then checksummed frames, with a seal after each sync.
//!
//! A crash may leave any part of the unsynced writes, so a bad frame with good ones behind it does
//! not prove damage. A seal does: it is written only once all before it is durable.

use std::path::{Path, PathBuf};

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use super::disk::{Access, Disk, File};
use super::error::{During, StoreError};
use crate::chain::BlockId;

/// The version of everything in a segment, and of the bodies file beside it.
const FORMAT_VERSION: u32 = 1;

const MAGIC: &[u8; 8] = b"duet-log";
const PREAMBLE_BYTES: usize = 56;
/// A frame's length and checksum.
const FRAME_HEAD_BYTES: usize = 8;
const SEAL_BYTES: usize = 12;

/// A frame whose checksum holds.
#[derive(Clone, Debug)]
pub struct Frame {
    pub offset: u64,
    pub payload: Bytes,
}

impl Frame {
    pub fn decode<T: BorshDeserialize>(&self, path: &Path) -> Result<T, StoreError> {
        borsh::from_slice(&self.payload).map_err(|error| {
            StoreError::damaged(path, self.offset, format!("its record is malformed ({error})"))
        })
    }
}

/// All that a segment holds.
pub struct Scan {
    pub path: PathBuf,
    pub frames: Vec<Frame>,
    /// What follows the last whole frame, as left by a crash.
    pub torn_bytes: u64,
    whole_bytes: u64,
    /// The last seal, and the whole frames after it.
    unsynced: Bytes,
    salt: Salt,
}

/// A file's own random number. It keeps stale sectors and clients' bytes from passing for frames.
#[derive(Clone, Copy)]
struct Salt(u64);

impl Salt {
    fn checksum(self, offset: u64, payload: &[u8]) -> u32 {
        let mut crc = crc32fast::Hasher::new();
        crc.update(&(self.0 ^ offset).to_le_bytes());
        crc.update(&(payload.len() as u32).to_le_bytes());
        crc.update(payload);
        crc.finalize()
    }

    fn seal(self, offset: u64) -> [u8; SEAL_BYTES] {
        let mut seal = [0xff; SEAL_BYTES];
        seal[4..].copy_from_slice(&(self.0 ^ offset).to_le_bytes());
        seal
    }

    fn is_sealed_at(self, bytes: &[u8], at: usize) -> bool {
        bytes[at..].starts_with(&self.seal(at as u64))
    }

    /// The payload of the frame that `bytes` start with, which lies at `offset`.
    fn unframe(self, bytes: &[u8], offset: u64) -> Option<&[u8]> {
        let (head, rest) = bytes.split_at_checked(FRAME_HEAD_BYTES)?;
        let payload = rest.get(..word(head) as usize)?;
        (word(&head[4..]) == self.checksum(offset, payload)).then_some(payload)
    }
}

fn word(bytes: &[u8]) -> u32 {
    u32::from_le_bytes(std::array::from_fn(|i| bytes[i]))
}

fn preamble(salt: Salt, genesis: BlockId) -> Vec<u8> {
    let version = FORMAT_VERSION.to_le_bytes();
    let mut bytes = [&MAGIC[..], &version, &salt.0.to_le_bytes(), &genesis.0].concat();
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

fn check_preamble(bytes: &[u8], path: &Path, genesis: BlockId) -> Result<Salt, StoreError> {
    let fields = bytes
        .get(..PREAMBLE_BYTES)
        .map(|preamble| preamble.split_at(PREAMBLE_BYTES - 4))
        .filter(|(fields, crc)| fields.starts_with(MAGIC) && crc32fast::hash(fields) == word(crc));
    let Some((fields, _)) = fields else {
        return Err(StoreError::damaged(path, 0, "it does not start like a log segment"));
    };
    let found = word(&fields[8..]);
    if found != FORMAT_VERSION {
        return Err(StoreError::Version { path: path.into(), found, known: FORMAT_VERSION });
    }
    if fields[20..] != genesis.0 {
        return Err(StoreError::OtherChain { path: path.into() });
    }
    Ok(Salt(u64::from_le_bytes(std::array::from_fn(|i| fields[12 + i]))))
}

fn read(file: &dyn File, path: &Path, offset: u64, bytes: u64) -> Result<Vec<u8>, StoreError> {
    if offset.saturating_add(bytes) > file.size().during("read", path)? {
        return Err(StoreError::damaged(path, offset, "the file ends within this record"));
    }
    let mut buffer = vec![0; bytes as usize];
    file.read(offset, &mut buffer).during("read", path)?;
    Ok(buffer)
}

fn bad_checksum(path: &Path, offset: u64) -> StoreError {
    StoreError::damaged(path, offset, "the record there does not match its checksum")
}

/// Reads a whole segment. Only a log's last one `may_be_torn`.
pub fn scan(
    disk: &dyn Disk,
    path: PathBuf,
    genesis: BlockId,
    may_be_torn: bool,
) -> Result<Scan, StoreError> {
    let file = disk.open(&path, Access::Read).during("open", &path)?;
    let bytes = Bytes::from(read(&*file, &path, 0, file.size().during("read", &path)?)?);
    let salt = check_preamble(&bytes, &path, genesis)?;
    let (mut at, mut sealed_at, mut frames) = (PREAMBLE_BYTES, PREAMBLE_BYTES, Vec::new());
    while at < bytes.len() {
        if salt.is_sealed_at(&bytes, at) {
            (sealed_at, at) = (at, at + SEAL_BYTES);
        } else if let Some(payload) = salt.unframe(&bytes[at..], at as u64) {
            frames.push(Frame { offset: at as u64, payload: bytes.slice_ref(payload) });
            at += FRAME_HEAD_BYTES + payload.len();
        } else if may_be_torn && !(at..bytes.len()).any(|later| salt.is_sealed_at(&bytes, later)) {
            break;
        } else {
            return Err(bad_checksum(&path, at as u64));
        }
    }
    let (torn_bytes, unsynced) = ((bytes.len() - at) as u64, bytes.slice(sealed_at..at));
    Ok(Scan { path, frames, torn_bytes, whole_bytes: at as u64, unsynced, salt })
}

/// Reads the one frame at `offset`.
pub fn read_frame(
    disk: &dyn Disk,
    path: &Path,
    genesis: BlockId,
    offset: u64,
) -> Result<Frame, StoreError> {
    let file = disk.open(path, Access::Read).during("open", path)?;
    let salt = check_preamble(&read(&*file, path, 0, PREAMBLE_BYTES as u64)?, path, genesis)?;
    let payload_bytes = u64::from(word(&read(&*file, path, offset, 4)?));
    let bytes = Bytes::from(read(&*file, path, offset, FRAME_HEAD_BYTES as u64 + payload_bytes)?);
    let payload = salt.unframe(&bytes, offset).ok_or_else(|| bad_checksum(path, offset))?;
    Ok(Frame { offset, payload: bytes.slice_ref(payload) })
}

/// Appends to a segment.
pub struct Writer {
    file: Box<dyn File>,
    path: PathBuf,
    salt: Salt,
    bytes: u64,
}

impl Writer {
    /// The segment takes its name only once its preamble and `first` frame are durable. The caller
    /// syncs the directory.
    pub fn create(
        disk: &dyn Disk,
        path: PathBuf,
        genesis: BlockId,
        first: Option<&[u8]>,
    ) -> Result<Self, StoreError> {
        let (draft, salt) = (path.with_file_name("next.tmp"), Salt(fastrand::u64(..)));
        let file = disk.open(&draft, Access::Write).during("create", &draft)?;
        file.truncate(0).during("create", &draft)?;
        let mut writer = Self { file, path: draft, salt, bytes: 0 };
        writer.write(&preamble(salt, genesis))?;
        if let Some(first) = first {
            writer.append(&first)?;
        }
        writer.sync()?;
        disk.rename(&writer.path, &path).during("create", &path)?;
        Ok(Self { path, ..writer })
    }

    /// Cuts off a torn tail. The rest may have reached only the page cache before a kill, so it is
    /// synced before anybody relies on it. It is written again first: after a sync has failed,
    /// Linux keeps the pages but takes them for clean.
    pub fn resume(disk: &dyn Disk, scan: &Scan) -> Result<Self, StoreError> {
        let path = scan.path.clone();
        let file = disk.open(&path, Access::Write).during("open", &path)?;
        if scan.torn_bytes > 0 {
            let bytes = scan.torn_bytes;
            tracing::info!(path = %path.display(), bytes, "dropping a write that a crash cut short");
            file.truncate(scan.whole_bytes).during("repair", &path)?;
        }
        let bytes = scan.whole_bytes - scan.unsynced.len() as u64;
        let mut writer = Self { file, path, salt: scan.salt, bytes };
        writer.write(&scan.unsynced)?;
        writer.sync()?;
        Ok(writer)
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Returns the frame's offset.
    pub fn append(&mut self, record: &impl BorshSerialize) -> Result<u64, StoreError> {
        let (offset, mut frame) = (self.bytes, vec![0; FRAME_HEAD_BYTES]);
        record.serialize(&mut frame).during("encode a record for", &self.path)?;
        let (head, payload) = frame.split_at_mut(FRAME_HEAD_BYTES);
        let length = i32::try_from(payload.len())
            .map_err(|_| std::io::Error::other("it is over 2 GiB"))
            .during("encode a record for", &self.path)?;
        head[..4].copy_from_slice(&length.to_le_bytes());
        head[4..].copy_from_slice(&self.salt.checksum(offset, payload).to_le_bytes());
        self.write(&frame).map(|()| offset)
    }

    pub fn sync(&mut self) -> Result<(), StoreError> {
        self.finish()?;
        self.write(&self.salt.seal(self.bytes))
    }

    /// Syncs without a seal, so that nothing is left that a crash could tear.
    pub fn finish(&mut self) -> Result<(), StoreError> {
        self.file.sync().during("sync", &self.path)
    }

    fn write(&mut self, bytes: &[u8]) -> Result<(), StoreError> {
        self.file.write(self.bytes, bytes).during("write", &self.path)?;
        self.bytes += bytes.len() as u64;
        Ok(())
    }
}
