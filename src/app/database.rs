//! Opening a fjall database so that no crash leaves it half made.

use std::fs;
use std::path::Path;

use fjall::{Database, Keyspace};

/// How many tables a database keeps open. fjall's own default would take most of a small limit on
/// open files.
pub const MAX_OPEN_TABLES: usize = 128;

/// Returns what `open` makes of the database in `dir`.
///
/// fjall refuses for good a directory whose creation was cut short, by a kill or a full disk. So a
/// new database is made under another name, and renamed once it is whole.
pub fn open_whole(
    dir: &Path,
    open: impl Fn(&Path) -> fjall::Result<(Database, Keyspace)>,
) -> fjall::Result<(Database, Keyspace)> {
    let (whole, draft) = (dir.join("db"), dir.join("db.tmp"));
    if !whole.try_exists()? {
        if draft.try_exists()? {
            fs::remove_dir_all(&draft)?;
        }
        drop(open(&draft)?);
        fs::rename(&draft, &whole)?;
    }
    // Either entry may be new, or have been made by a process that was killed before it synced.
    for dir in fs::canonicalize(dir)?.ancestors().take(2) {
        fs::File::open(dir)?.sync_all()?;
    }
    open(&whole)
}
