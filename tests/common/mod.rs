//! Networks of real `duet` processes, on free loopback ports.

// Each test binary uses its own part of this.
#![allow(dead_code, unused_imports)]

mod custom;
mod network;
mod ports;
mod process;

use std::time::{Duration, Instant};

pub use custom::with_reader;
pub use network::Network;
pub use ports::{Ports, free_port};
pub use process::{Process, Run, command, duet};

/// Only a failing test waits this long, so it can be generous to a loaded machine.
const LIMIT: Duration = Duration::from_secs(90);

/// Polls until `probe` gives something.
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let since = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(since.elapsed() < LIMIT, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(30));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// A directory on the build's disk, since /tmp may be memory.
pub fn temp_dir() -> tempfile::TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

pub fn text(path: &std::path::Path) -> &str {
    path.to_str().unwrap()
}
