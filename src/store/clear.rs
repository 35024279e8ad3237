//! Removing one of the things in a node's data directory.

use std::path::Path;
use std::{fs, io};

/// What a file system keeps at its root.
pub const LOST_AND_FOUND: &str = "lost+found";

/// Removes a file or a folder. A folder that is a mount or a link is emptied, and stays.
pub fn clear(path: &Path) -> io::Result<()> {
    if !path.is_dir() {
        return fs::remove_file(path);
    }
    for entry in fs::read_dir(path)? {
        let entry = entry?;
        if !entry.file_type()?.is_dir() {
            fs::remove_file(entry.path())?;
        } else if entry.file_name() != LOST_AND_FOUND {
            fs::remove_dir_all(entry.path())?;
        }
    }
    fs::remove_dir(path).or_else(|_| fs::File::open(path)?.sync_all())
}
