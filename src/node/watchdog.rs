//! Says what a starting node waits for, and ends one that takes too long to stop.

use std::io;
use std::time::{Duration, Instant};

use crossbeam::channel::{RecvTimeoutError, Sender, bounded};

use super::logs;

const FIRST_REMINDER: Duration = Duration::from_secs(5);
const LONGEST_REMINDER_GAP: Duration = Duration::from_secs(60);

/// Ending the process at any point is as safe as a crash, so the wait need not be generous.
const STOP_TIMEOUT: Duration = Duration::from_secs(10);

/// Watches until it is dropped.
pub struct Watchdog {
    _watching: Sender<()>,
}

impl Watchdog {
    /// Calls `bark` after `first`, and again after each span that it returns.
    fn start(
        first: Duration,
        mut bark: impl FnMut() -> Duration + Send + 'static,
    ) -> io::Result<Self> {
        let (watching, dropped) = bounded::<()>(0);
        std::thread::Builder::new().name("duet-watchdog".into()).spawn(move || {
            let mut span = first;
            while dropped.recv_timeout(span) == Err(RecvTimeoutError::Timeout) {
                span = bark();
            }
        })?;
        Ok(Self { _watching: watching })
    }

    /// Logs that the node is still `doing` this.
    pub fn starting(doing: &'static str) -> io::Result<Self> {
        let since = Instant::now();
        Self::start(FIRST_REMINDER, move || {
            tracing::info!(seconds = since.elapsed().as_secs(), "still starting: {doing}");
            since.elapsed().min(LONGEST_REMINDER_GAP)
        })
    }

    /// Ends the process after [`STOP_TIMEOUT`]. `failure` is why the node stops, unless it was asked to.
    pub fn stopping(failure: Option<String>) -> io::Result<Self> {
        Self::start(STOP_TIMEOUT, move || {
            tracing::error!(
                failure,
                "not stopped after {STOP_TIMEOUT:?}, since the application or the disk does not \
                 answer; ending now, and the next start recovers as after a crash"
            );
            logs::flush();
            signal_hook::low_level::exit(1)
        })
    }
}
