//! `duet status`.

mod screen;

use std::io::{self, Write};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use console::Term;
use serde_json::json;

use super::{print_json, print_verbatim};
use crate::lab::{Client, Interrupt, printable};

const REFRESH: Duration = Duration::from_secs(1);
const INTERRUPT_POLL: Duration = Duration::from_millis(50);

/// Show how a node and its chain are, and what is wrong
///
/// The exit status is 1 if the node does not answer, or is not ready to serve clients.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  duet status
  duet status --rpc 127.0.0.1:26667 --watch
  duet status --json | jq .problems")]
pub struct Args {
    /// The node to ask
    #[arg(long, value_name = "URL", default_value = super::DEFAULT_RPC)]
    rpc: Client,
    /// Refresh every second, until Ctrl-C
    #[arg(long)]
    watch: bool,
    /// Print one JSON document; with --watch, one on each line
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    if args.watch {
        return match watch(&args) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            ended => Ok(ended?),
        };
    }
    let diagnosis = args.rpc.diagnosis()?;
    if args.json {
        print_json(&diagnosis)?
    } else {
        print_verbatim(screen::lines(&diagnosis, None).join("\n"))?
    }
    ensure!(diagnosis.ready, "the node is not ready");
    Ok(())
}

/// A node that stops answering is one more thing to show, and no reason to end.
fn watch(args: &Args) -> io::Result<()> {
    let (interrupt, size) = (Interrupt::listen()?, || Term::stdout().size_checked());
    let mut out = io::stdout().lock();
    if size().is_some() && !args.json {
        Term::stdout().clear_screen()?;
    }
    while !interrupt.is_raised() {
        let (asked_at, answer) = (Instant::now(), args.rpc.diagnosis());
        let size = size().map(|(rows, columns)| (usize::from(rows), usize::from(columns)));
        let frame = match answer {
            Ok(diagnosis) if args.json => format!("{}\n", json!(diagnosis)),
            Err(error) if args.json => format!("{}\n", json!({ "error": error.to_string() })),
            Ok(diagnosis) => frame(&screen::lines(&diagnosis, size), size.is_some()),
            Err(error) => frame(&[printable(&error.to_string())], size.is_some()),
        };
        out.write_all(frame.as_bytes())?;
        out.flush()?;
        while asked_at.elapsed() < REFRESH && !interrupt.is_raised() {
            std::thread::sleep(INTERRUPT_POLL);
        }
    }
    Ok(())
}

/// On a terminal each line overwrites the one before it, since clearing first would flicker.
fn frame(lines: &[String], in_place: bool) -> String {
    const HOME: &str = "\x1b[H";
    const CLEAR_REST_OF_LINE: &str = "\x1b[K";
    const CLEAR_BELOW: &str = "\x1b[J";
    if !in_place {
        return lines.join("\n") + "\n\n";
    }
    let text: String = lines.iter().map(|line| format!("{line}{CLEAR_REST_OF_LINE}\n")).collect();
    format!("{HOME}{text}{CLEAR_BELOW}")
}
