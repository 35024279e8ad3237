//! The files of a join that is under way, in the folder of the snapshots.
//!
//! | file | holds |
//! |---|---|
//! | `fetching` | the pieces so far |
//! | `fetching-notes` | the trusted header with its view, and which snapshot the pieces are of |
//! | `fetched` | a whole snapshot, until it is restored |
//! | `joined-by` | the trusted block of the last join |
//!
//! Only `fetched` has to be durable. The joiner checks whatever else it finds.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::chain::Hash;
use crate::node::snapshots::{self, PieceFile};
use crate::protocol::state_sync::{Anchor, Manifest, Trust};
use crate::store::{Disk, OsDisk};

const NOTES_VERSION: u8 = 1;

/// Over the largest message, which is what they hold.
const MAX_NOTES_BYTES: u64 = 1_000_000;

#[derive(Default, borsh::BorshSerialize, borsh::BorshDeserialize)]
pub struct Notes {
    pub anchor: Option<Arc<Anchor>>,
    pub snapshot: Option<Hash>,
}

pub struct Staging {
    pub dir: PathBuf,
}

impl Staging {
    pub fn new(data: &Path) -> Self {
        Self { dir: snapshots::folder(data) }
    }

    pub fn fetched(&self) -> PathBuf {
        self.dir.join("fetched")
    }

    pub fn open_pieces(&self) -> io::Result<PieceFile> {
        OsDisk.create_dir(&self.dir)?;
        PieceFile::open(self.dir.join("fetching"))
    }

    pub fn notes(&self) -> Notes {
        self.read("fetching-notes").unwrap_or_default()
    }

    pub fn keep_notes(&self, notes: &Notes) -> io::Result<()> {
        self.write("fetching-notes", notes)
    }

    pub fn has_joined_by(&self, trust: Trust) -> bool {
        self.read("joined-by") == Some((trust.height, trust.block))
    }

    pub fn finish(
        &self,
        pieces: PieceFile,
        manifest: Arc<Manifest>,
        trust: Option<Trust>,
    ) -> io::Result<()> {
        pieces.finish(manifest, self.fetched())?;
        trust.map_or(Ok(()), |trust| self.write("joined-by", &(trust.height, trust.block)))?;
        fs::remove_file(self.dir.join("fetching-notes"))
    }

    fn read<T: borsh::BorshDeserialize>(&self, name: &str) -> Option<T> {
        let file = io::Read::take(fs::File::open(self.dir.join(name)).ok()?, MAX_NOTES_BYTES);
        let (version, value): (u8, T) = borsh::from_reader(&mut io::BufReader::new(file)).ok()?;
        (version == NOTES_VERSION).then_some(value)
    }

    fn write(&self, name: &str, value: &impl borsh::BorshSerialize) -> io::Result<()> {
        let draft = self.dir.join("notes-draft");
        fs::write(&draft, borsh::to_vec(&(NOTES_VERSION, value))?)?;
        fs::rename(draft, self.dir.join(name))
    }
}
