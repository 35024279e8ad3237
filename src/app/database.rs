//! Opening a fjall database so that no crash leaves it half made, and closing it without a long wait.

use std::fs;
use std::ops::Deref;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use crossbeam::channel::{Receiver, RecvTimeoutError, bounded};
use fjall::Keyspace;

/// How many tables a database keeps open. fjall's own default would take most of a small limit on
/// open files.
pub const MAX_OPEN_TABLES: usize = 128;

const CLOSING_WAIT: Duration = Duration::from_secs(1);

/// One for each database that is still closing. It disconnects when that is done.
static CLOSING: Mutex<Vec<Receiver<()>>> = Mutex::new(Vec::new());

pub type Database = Arc<ClosesAside<fjall::Database>>;

/// Drops its content on a thread of its own, and waits only briefly for that.
///
/// fjall closes once its compaction has ended, which takes longer the larger the database is. A
/// process that ends first loses nothing, so only the next use of its files waits.
pub struct ClosesAside<T: Send + 'static>(Option<T>);

impl<T: Send> Deref for ClosesAside<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_ref().expect("only the drop takes it")
    }
}

impl<T: Send> Drop for ClosesAside<T> {
    fn drop(&mut self) {
        let (content, (closing, closed)) = (self.0.take(), bounded(0));
        let thread = std::thread::Builder::new().name("duet-close".into());
        // If no thread starts, the content is dropped here.
        drop(thread.spawn(move || drop((content, closing))));
        if closed.recv_timeout(CLOSING_WAIT) == Err(RecvTimeoutError::Timeout) {
            CLOSING.lock().unwrap_or_else(PoisonError::into_inner).push(closed);
        }
    }
}

/// Call it before opening, moving or removing a database that this process may have had open.
pub fn wait_until_all_are_closed() {
    for closed in CLOSING.lock().unwrap_or_else(PoisonError::into_inner).drain(..) {
        closed.recv().ok();
    }
}

/// Returns what `open` makes of the database in `dir`.
///
/// fjall refuses for good a directory whose creation was cut short, by a kill or a full disk. So a
/// new database is made under another name, and renamed once it is whole.
pub fn open_whole(
    dir: &Path,
    open: impl Fn(&Path) -> fjall::Result<(fjall::Database, Keyspace)>,
) -> fjall::Result<(Database, Keyspace)> {
    wait_until_all_are_closed();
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
    open(&whole).map(|(database, keyspace)| (Arc::new(ClosesAside(Some(database))), keyspace))
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering};

    use super::*;

    /// Closes some time after it is let go.
    struct Compacting(Receiver<()>, Arc<AtomicBool>);

    impl Drop for Compacting {
        fn drop(&mut self) {
            self.0.recv_timeout(Duration::from_secs(60)).ok();
            std::thread::sleep(Duration::from_millis(100));
            self.1.store(true, Ordering::SeqCst);
        }
    }

    #[test]
    fn a_slow_close_holds_up_the_next_opening_and_not_the_stop() {
        let ((hold, held), closed) = (bounded(0), Arc::new(AtomicBool::new(false)));
        drop(ClosesAside(Some(Compacting(held, Arc::clone(&closed)))));
        assert!(!closed.load(Ordering::SeqCst));

        drop(hold);
        let open = |path: &Path| {
            assert!(closed.load(Ordering::SeqCst));
            let database = fjall::Database::builder(path).open()?;
            database.keyspace("values", Default::default).map(|values| (database, values))
        };
        open_whole(tempfile::tempdir().unwrap().path(), open).unwrap();
    }
}
