//! Writing to the terminal. Whatever it would obey in a value or a file's name is spelt out.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;

use anyhow::Context;
use serde::Serialize;

use crate::chain::Entry;
use crate::lab::entry;
use crate::text::{json, visible, visible_lines};

pub fn print(text: impl Display) -> anyhow::Result<()> {
    print_verbatim(visible_lines(&text.to_string()))
}

/// On standard error.
pub fn warn(text: impl Display) {
    // A closed standard error is no reason to abandon the work.
    let _ = writeln!(io::stderr(), "warning: {}", visible(&text.to_string()));
}

/// `place` is where the entry is kept.
pub fn warn_of_oddities(place: &Path, entry: &Entry) {
    for oddity in entry::oddities(entry) {
        warn(format_args!("{}: {oddity}; `duet init` changes it", place.display()));
    }
}

/// For text that the caller has made safe. It writes a newline after it. In `duet … | head` it drops what has no reader, so that the command
/// still ends with its own status.
pub fn print_verbatim(text: impl Display) -> anyhow::Result<()> {
    match writeln!(io::stdout().lock(), "{text}") {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to standard output"),
    }
}

/// Writes the one document of a `--json` run.
pub fn print_json(value: &impl Serialize) -> anyhow::Result<()> {
    print_verbatim(json::visible(&serde_json::to_string_pretty(value)?))
}
