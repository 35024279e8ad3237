//! Writing a command's result to standard output.

use std::fmt::Display;
use std::io::{self, Write};

use serde::Serialize;

#[derive(Debug, thiserror::Error)]
#[error("cannot write to standard output")]
pub struct Closed(#[source] pub io::Error);

/// Writes `text` and a newline. Unlike `println!`, it does not panic in `duet … | head`.
pub fn print(text: impl Display) -> anyhow::Result<()> {
    Ok(writeln!(io::stdout().lock(), "{text}").map_err(Closed)?)
}

/// Writes the one document of a `--json` run.
pub fn print_json(value: &impl Serialize) -> anyhow::Result<()> {
    print(serde_json::to_string_pretty(value)?)
}
