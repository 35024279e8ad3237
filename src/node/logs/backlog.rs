//! Log lines on their way to the one thread that writes them.
//!
//! A write to standard error blocks for as long as its reader stalls. So other threads only append
//! here, and lines are dropped once the backlog is full.

use std::io::{self, Write};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

pub struct Backlog {
    capacity_bytes: usize,
    state: Mutex<State>,
    changed: Condvar,
}

struct State {
    lines: Vec<u8>,
    dropped_lines: u64,
    is_writing: bool,
}

impl Backlog {
    pub const fn new(capacity_bytes: usize) -> Self {
        let state = State { lines: Vec::new(), dropped_lines: 0, is_writing: false };
        Self { capacity_bytes, state: Mutex::new(state), changed: Condvar::new() }
    }

    /// Waits for lines, and writes them. Returns how many were dropped since the last call.
    pub fn write_to(&self, output: &mut impl Write) -> u64 {
        let waited = self.changed.wait_while(self.state(), |state| state.lines.is_empty());
        let mut state = waited.unwrap_or_else(PoisonError::into_inner);
        let lines = std::mem::take(&mut state.lines);
        let dropped_lines = std::mem::take(&mut state.dropped_lines);
        state.is_writing = true;
        drop(state);
        // One at a time, so that the lines of processes that share a pipe do not mix.
        for line in lines.split_inclusive(|byte| *byte == b'\n') {
            // There is nowhere left to report a failure.
            output.write_all(line).ok();
        }
        self.state().is_writing = false;
        self.changed.notify_all();
        dropped_lines
    }

    pub fn wait_until_written(&self, timeout: Duration) {
        let is_busy = |state: &mut State| state.is_writing || !state.lines.is_empty();
        drop(self.changed.wait_timeout_while(self.state(), timeout, is_busy));
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Each write must be a whole line.
impl Write for &Backlog {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut state = self.state();
        if state.lines.len() < self.capacity_bytes {
            state.lines.extend_from_slice(line);
        } else {
            state.dropped_lines += 1;
        }
        self.changed.notify_all();
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_backlog_drops_whole_lines_and_counts_them() {
        let (backlog, mut output) = (Backlog::new(6), Vec::new());
        let log = |line: &str| (&backlog).write_all(line.as_bytes()).unwrap();
        ["one\n", "two\n", "three\n", "four\n"].into_iter().for_each(log);
        assert_eq!(backlog.write_to(&mut output), 2);
        log("five\n");
        assert_eq!(backlog.write_to(&mut output), 0);
        assert_eq!(output, b"one\ntwo\nfive\n");
    }
}
