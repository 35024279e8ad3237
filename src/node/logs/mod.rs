//! Structured logs on standard error. A healthy node says that it started, and then nothing.

mod backlog;
mod notices;

use std::io::{self, IsTerminal};
use std::time::Duration;

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use self::backlog::Backlog;
pub use self::notices::Notices;
use super::config::{Log, LogFormat, LogLevel};

/// Some ten thousand lines.
const BACKLOG_BYTES: usize = 1_000_000;

/// How long a process that is ending waits for its last lines to be read.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

static BACKLOG: Backlog = Backlog::new(BACKLOG_BYTES);

/// Call it before the process ends, or the last lines may be lost.
pub fn flush() {
    BACKLOG.wait_until_written(FLUSH_TIMEOUT);
}

/// Does nothing in a program that has set up its own logs.
pub fn install(config: &Log) -> io::Result<()> {
    let level = match config.level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    let filter = Targets::new().with_default(Level::ERROR).with_target("duet", level);
    // Reporting that standard error is closed, to standard error, would panic.
    let output = tracing_subscriber::fmt::layer()
        .log_internal_errors(false)
        .with_writer(|| &BACKLOG)
        .with_target(false);
    let output = match config.format {
        LogFormat::Text => output.with_ansi(io::stderr().is_terminal()).boxed(),
        LogFormat::Json => output.json().flatten_event(true).boxed(),
    };
    if tracing_subscriber::registry().with(output).with(filter).try_init().is_ok() {
        std::thread::Builder::new().name("duet-stderr".into()).spawn(write_forever)?;
    }
    Ok(())
}

fn write_forever() {
    loop {
        let lines = BACKLOG.write_to(&mut io::stderr());
        if lines > 0 {
            tracing::warn!(lines, "log lines were dropped, because standard error was not read");
        }
    }
}
