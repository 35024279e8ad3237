//! One line on standard error that says how a long command is doing.

use std::io::{IsTerminal, Write};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};

use crate::text::visible_lines;

/// How often a line is added where none can be redrawn, as in a log file.
const PLAIN_INTERVAL: Duration = Duration::from_secs(5);

/// Redrawn in place on a terminal, and erased when dropped.
pub struct Progress {
    bar: ProgressBar,
    /// When the last plain line was written. `None` on a terminal.
    plain: Option<Mutex<Instant>>,
}

impl Progress {
    /// A bar up to `total`, or a spinner if the end is not known.
    pub fn new(total: Option<u64>) -> Self {
        if !std::io::stderr().is_terminal() {
            return Self { bar: ProgressBar::hidden(), plain: Some(Mutex::new(Instant::now())) };
        }
        let (bar, template) = match total {
            Some(total) => (ProgressBar::new(total), "{bar:16.cyan/dim} {elapsed:>3} {wide_msg}"),
            None => (ProgressBar::new_spinner(), "{spinner:.cyan} {elapsed:>3} {wide_msg}"),
        };
        let style = ProgressStyle::with_template(template).expect("the templates are valid");
        Self { bar: bar.with_style(style), plain: None }
    }

    pub fn update(&self, position: u64, message: impl Into<String>) {
        let Some(plain) = &self.plain else {
            self.bar.set_position(position);
            return self.bar.set_message(visible_lines(&message.into()));
        };
        if let Ok(mut last) = plain.lock()
            && last.elapsed() >= PLAIN_INTERVAL
        {
            *last = Instant::now();
            self.note(format!("[{:>4}s] {}", self.bar.elapsed().as_secs(), message.into()));
        }
    }

    /// Writes a line that stays.
    pub fn note(&self, line: impl AsRef<str>) {
        // A closed standard error is no reason to abandon the work.
        let _ =
            self.bar.suspend(|| writeln!(std::io::stderr(), "{}", visible_lines(line.as_ref())));
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
