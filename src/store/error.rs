//! What can go wrong with the files, and what the operator should do about it.

use std::io;
use std::path::{Path, PathBuf};

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("cannot {action} {}: {cause}; {}", path.display(), advice(cause))]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
    #[error(
        "{} is damaged at offset {offset}: {what}; the file was left as it is. \
         Check the disk, then see \"Damage\" in docs/storage.md",
        path.display()
    )]
    Damaged { path: PathBuf, offset: u64, what: String },
    #[error(
        "{} has format version {found}, but this build reads version {known}; upgrade duet",
        path.display()
    )]
    Version { path: PathBuf, found: u32, known: u32 },
    #[error(
        "{} belongs to a chain with another genesis; restore that genesis.json, or start the new \
         chain with an empty data directory",
        path.display()
    )]
    OtherChain { path: PathBuf },
}

fn advice(cause: &io::Error) -> &'static str {
    match cause.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
            "free some space and start the node again; nothing that it acknowledged is lost"
        }
        io::ErrorKind::PermissionDenied => "run the node as the user who owns its data directory",
        io::ErrorKind::NotFound => "check that the data directory is complete",
        _ => "check the disk, then start the node again",
    }
}

impl StoreError {
    pub fn damaged(path: &Path, offset: u64, what: impl Into<String>) -> Self {
        Self::Damaged { path: path.into(), offset, what: what.into() }
    }
}

pub(super) trait During<T> {
    /// Completes the sentence "cannot `action` `path`".
    fn during(self, action: &'static str, path: &Path) -> Result<T, StoreError>;
}

impl<T> During<T> for io::Result<T> {
    fn during(self, action: &'static str, path: &Path) -> Result<T, StoreError> {
        self.map_err(|cause| StoreError::Io { action, path: path.into(), cause })
    }
}
