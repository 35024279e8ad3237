//! `duet submit`.

use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};

use crate::lab::{self, Client};
use crate::text;

/// Submit each line of a file as a transaction, and wait for the commits
///
/// Blank lines are skipped. Lines may commit in another order than the file's. The exit status is 1
/// if any line was rejected or failed; duplicates are only reported.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  duet submit --rpc http://127.0.0.1:26657 accounts.txt
  echo colour=blue | duet submit -")]
pub struct Args {
    /// The file, or - for standard input
    file: PathBuf,
    /// The node to submit through
    #[arg(long, value_name = "URL", default_value = super::DEFAULT_RPC)]
    rpc: Client,
    /// Give up once nothing has committed for this long
    #[arg(long, value_name = "D", default_value = "60s", value_parser = super::parse_duration)]
    timeout: Duration,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let path = args.file.display();
    let input: Box<dyn Read + Send> = if args.file.as_os_str() == "-" {
        Box::new(io::stdin())
    } else {
        ensure!(!args.file.is_dir(), "{path} is a directory; name a file of transactions");
        Box::new(File::open(&args.file).with_context(|| format!("cannot open {path}"))?)
    };
    let (report, ending) =
        lab::submit(&args.rpc, || text::stream::utf8_reader(input), args.timeout)?;
    if let Some(line) = report.not_utf8 {
        lab::Progress::new(None).note(format!(
            "warning: line {line} is not UTF-8, and was sent as it is; if it is text, save the file as UTF-8"
        ));
    }
    if args.json {
        super::print_json(&report)?;
    } else {
        super::print(&report)?;
    }
    ending?;
    let bad = report.failed + report.rejected;
    ensure!(bad == 0, "{bad} of {} lines had no effect", report.settled());
    Ok(())
}
