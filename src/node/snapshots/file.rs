//! A snapshot's file: each piece at its number times the size of one, then the manifest, the
//! manifest's length and a mark. It gets its name only once it is whole and durable.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::chain::Hash;
use crate::protocol::state_sync::{Manifest, PIECE_BYTES};

const MARK: [u8; 8] = *b"duetsnp1";
const FOOT_BYTES: u64 = 4 + MARK.len() as u64;

/// A sync of a log waits for whatever the disk has queued, so little is left to queue up.
const PIECES_PER_SYNC: u32 = 16;

fn offset(piece: u32) -> u64 {
    u64::from(piece) * PIECE_BYTES as u64
}

fn damaged(what: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what.into())
}

/// A snapshot that is being written, in any order.
pub struct PieceFile {
    path: PathBuf,
    file: File,
    unsynced: u32,
}

impl PieceFile {
    /// Keeps what the file holds already.
    pub fn open(path: PathBuf) -> io::Result<Self> {
        let file =
            File::options().read(true).write(true).create(true).truncate(false).open(&path)?;
        Ok(Self { path, file, unsynced: 0 })
    }

    /// The digest of what lies in each piece's place.
    pub fn digests(&self) -> impl Iterator<Item = io::Result<Hash>> {
        let mut buffer = vec![0; PIECE_BYTES];
        (0..).map_while(move |piece| match self.file.read_exact_at(&mut buffer, offset(piece)) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => None,
            outcome => Some(outcome.map(|()| Hash::of(&buffer))),
        })
    }

    pub fn write(&mut self, piece: u32, data: &[u8]) -> io::Result<()> {
        self.file.write_all_at(data, offset(piece))?;
        self.unsynced = (self.unsynced + 1) % PIECES_PER_SYNC;
        if self.unsynced == 0 { self.file.sync_data() } else { Ok(()) }
    }

    /// Every piece of `manifest` has been written. `path` is in the same directory.
    pub fn finish(self, manifest: Arc<Manifest>, path: PathBuf) -> io::Result<SnapshotFile> {
        let (bytes, end) = (borsh::to_vec(&manifest)?, offset(manifest.pieces()));
        let length = (bytes.len() as u32).to_le_bytes();
        self.file.set_len(end)?;
        self.file.write_all_at(&[&bytes[..], &length, &MARK].concat(), end)?;
        self.file.sync_all()?;
        fs::rename(&self.path, &path)?;
        path.parent().map_or(Ok(()), |dir| File::open(dir)?.sync_all())?;
        Ok(SnapshotFile { id: manifest.id(), manifest, path, file: self.file })
    }
}

/// A whole snapshot. It stays readable after its file is removed.
pub struct SnapshotFile {
    pub id: Hash,
    pub manifest: Arc<Manifest>,
    pub path: PathBuf,
    file: File,
}

impl SnapshotFile {
    pub fn open(path: &Path) -> io::Result<Self> {
        let (file, mut foot) = (File::open(path)?, [0; FOOT_BYTES as usize]);
        let foot_at = file.metadata()?.len().saturating_sub(FOOT_BYTES);
        file.read_exact_at(&mut foot, foot_at)?;
        let [a, b, c, d, mark @ ..] = foot;
        let length = u32::from_le_bytes([a, b, c, d]);
        let start = foot_at.checked_sub(length.into());
        let start = start.filter(|_| mark == MARK && length as usize <= PIECE_BYTES);
        let start = start.ok_or_else(|| damaged("it does not end as a snapshot of version 1"))?;
        let mut bytes = vec![0; length as usize];
        file.read_exact_at(&mut bytes, start)?;
        let manifest: Manifest = borsh::from_slice(&bytes)?;
        if !manifest.is_well_formed() || offset(manifest.pieces()) != start {
            return Err(damaged("its length does not fit its manifest"));
        }
        Ok(Self { id: manifest.id(), manifest: Arc::new(manifest), path: path.into(), file })
    }

    /// Unchecked. Empty for a piece past the last.
    pub fn piece(&self, piece: u32) -> io::Result<Vec<u8>> {
        let mut data = vec![0; self.manifest.piece_bytes(piece)];
        self.file.read_exact_at(&mut data, offset(piece)).map(|()| data)
    }

    fn checked_piece(&self, (piece, digest): (u32, Hash)) -> io::Result<Vec<u8>> {
        let data = self.piece(piece)?;
        if Hash::of(&data) != digest {
            return Err(damaged(format!("it is damaged at offset {}", offset(piece))));
        }
        Ok(data)
    }

    /// The snapshot's bytes, each checked against the manifest. `before_piece` hears how many have
    /// been read, and may end the reading with an error.
    pub fn reader<'a>(
        &'a self,
        before_piece: impl FnMut(u64) -> io::Result<()> + 'a,
    ) -> io::Result<impl Read + 'a> {
        let mut digests = Vec::new();
        for listing in self.manifest.index_pieces() {
            digests.extend(self.manifest.listed_in(listing.0, &self.checked_piece(listing)?));
        }
        let (pieces, current) = (digests.into_iter(), io::Cursor::default());
        Ok(CheckedReader { file: self, pieces, current, before_piece })
    }
}

struct CheckedReader<'a, F> {
    file: &'a SnapshotFile,
    pieces: std::vec::IntoIter<(u32, Hash)>,
    current: io::Cursor<Vec<u8>>,
    before_piece: F,
}

impl<F: FnMut(u64) -> io::Result<()>> Read for CheckedReader<'_, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        // After an error the same piece is next, so no caller can read past a damaged one.
        if self.current.position() == self.current.get_ref().len() as u64
            && let Some(next) = self.pieces.as_slice().first().copied()
        {
            (self.before_piece)(offset(next.0))?;
            self.current = io::Cursor::new(self.file.checked_piece(next)?);
            self.pieces.next();
        }
        self.current.read(buffer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chain::Height;

    #[test]
    fn a_snapshot_reads_back_whole_and_damage_is_named() {
        let dir = tempfile::tempdir().unwrap();
        let (path, mut rng) = (dir.path().join("whole"), fastrand::Rng::with_seed(1));
        let bytes: Vec<u8> = (0..2 * PIECE_BYTES + 5).map(|_| rng.u8(..)).collect();
        let digests: Vec<_> = bytes.chunks(PIECE_BYTES).map(Hash::of).collect();
        let (manifest, index) = Manifest::new(Height(7), 0, bytes.len() as u64, &digests);
        let mut draft = PieceFile::open(dir.path().join("draft")).unwrap();
        // What a larger snapshot left behind.
        draft.write(9, &[1]).unwrap();
        for (piece, data) in (0..).zip(bytes.chunks(PIECE_BYTES).chain([&index[..]])) {
            draft.write(piece, data).unwrap();
        }
        assert_eq!(draft.digests().take(2).flatten().collect::<Vec<_>>(), digests[..2]);
        draft.finish(Arc::new(manifest), path.clone()).unwrap();
        let read = || -> io::Result<Vec<u8>> {
            let (file, mut read) = (SnapshotFile::open(&path)?, Vec::new());
            file.reader(|_| Ok(()))?.read_to_end(&mut read)?;
            Ok(read)
        };
        assert!(read().unwrap() == bytes);

        let file = File::options().write(true).open(&path).unwrap();
        file.write_all_at(b"damage", offset(1) + 9).unwrap();
        assert_eq!(read().unwrap_err().to_string(), "it is damaged at offset 262144");
        for length in [offset(4) + 20, 3, 0] {
            file.set_len(length).unwrap();
            assert!(SnapshotFile::open(&path).is_err());
        }
    }
}
