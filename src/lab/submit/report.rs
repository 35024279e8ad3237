//! What became of a file's lines.

use std::fmt;

use serde::Serialize;

use crate::lab::client::printable;

const REPORT_VERSION: u32 = 1;
const MAX_PROBLEMS: usize = 1000;
const SHOWN_PROBLEMS: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Fate {
    /// The same bytes had been committed before, so they did not run again.
    Duplicate,
    /// Committed, but the application answered with an error.
    Failed,
    /// Turned away before it reached a block.
    Rejected,
}

/// Consecutive lines that met the same fate for the same reason.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
struct Problem {
    first_line: u64,
    last_line: u64,
    fate: Fate,
    reason: String,
}

/// Each line that is not blank is in exactly one of the counts.
#[derive(Debug, Serialize)]
pub struct Report {
    version: u32,
    pub committed: u64,
    pub duplicate: u64,
    pub failed: u64,
    pub rejected: u64,
    /// The last height that holds any of the lines.
    pub height: Option<u64>,
    pub elapsed_ms: u64,
    problems: Vec<Problem>,
    /// The first line that is not UTF-8.
    #[serde(skip)]
    pub not_utf8: Option<u64>,
}

impl Default for Report {
    fn default() -> Self {
        Self {
            version: REPORT_VERSION,
            committed: 0,
            duplicate: 0,
            failed: 0,
            rejected: 0,
            height: None,
            elapsed_ms: 0,
            problems: Vec::new(),
            not_utf8: None,
        }
    }
}

impl Report {
    pub fn settled(&self) -> u64 {
        self.committed + self.duplicate + self.failed + self.rejected
    }

    /// Duplicates cannot crowd out the lines that need fixing.
    pub fn has_room(&self, fate: Fate) -> bool {
        self.problems.len() < if fate == Fate::Duplicate { MAX_PROBLEMS / 2 } else { MAX_PROBLEMS }
    }

    /// Lists a line. The caller does the counting.
    pub fn list(&mut self, line: u64, fate: Fate, reason: &str) {
        let (reason, has_room) = (printable(reason), self.has_room(fate));
        match self.problems.last_mut() {
            Some(last)
                if (last.last_line + 1, last.fate, &last.reason) == (line, fate, &reason) =>
            {
                last.last_line = line;
            }
            _ if has_room => {
                self.problems.push(Problem { first_line: line, last_line: line, fate, reason });
            }
            _ => {}
        }
    }

    pub fn reject(&mut self, line: u64, reason: &str) {
        self.rejected += 1;
        self.list(line, Fate::Rejected, reason);
    }

    /// Batches commit in any order. This puts the lines back in theirs, the duplicates last.
    pub fn sort(&mut self) {
        self.problems.sort_by_key(|problem| (problem.fate == Fate::Duplicate, problem.first_line));
        self.problems.dedup_by(|next, last| {
            let joins = (last.last_line + 1, last.fate, &last.reason)
                == (next.first_line, next.fate, &next.reason);
            last.last_line = if joins { next.last_line } else { last.last_line };
            joins
        });
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Problem { first_line, last_line, fate, reason } in
            self.problems.iter().take(SHOWN_PROBLEMS)
        {
            let fate = format!("{fate:?}").to_lowercase();
            if first_line == last_line {
                writeln!(f, "line {first_line}: {fate}: {reason}")?;
            } else {
                writeln!(f, "lines {first_line}-{last_line}: {fate}: {reason}")?;
            }
        }
        if self.problems.len() > SHOWN_PROBLEMS {
            writeln!(f, "and more; --json lists up to {MAX_PROBLEMS}")?;
        }
        write!(f, "{} committed", self.committed)?;
        let rest =
            [(self.duplicate, "duplicate"), (self.failed, "failed"), (self.rejected, "rejected")];
        for (count, what) in rest.into_iter().filter(|(count, _)| *count > 0) {
            write!(f, ", {count} {what}")?;
        }
        write!(f, " in {:.1} s", self.elapsed_ms as f64 / 1e3)?;
        self.height.iter().try_for_each(|height| write!(f, ", up to height {height}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_are_joined_into_ranges_and_their_reasons_stay_text() {
        let mut report = Report { duplicate: 3, ..Report::default() };
        [2, 3, 1].into_iter().for_each(|line| report.list(line, Fate::Duplicate, "seen"));
        report.reject(9, "no\x1b[2J\nkey");
        report.sort();
        let expected = "line 9: rejected: no [2J key\nlines 1-3: duplicate: seen\n\
                        0 committed, 3 duplicate, 1 rejected in 0.0 s";
        assert_eq!(report.to_string(), expected);
    }
}
