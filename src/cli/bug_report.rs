//! `duet bug-report`.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::PathBuf;

use anyhow::{Result, anyhow};

use super::{print, print_verbatim};
use crate::lab::{Client, bundle};
use crate::node::Home;
use crate::text::json;

/// Gather what a bug report needs into one file, with no secrets in it
///
/// It holds the version, facts about the host, the config, the genesis without the application's
/// state, the sizes of the data, and what the running node says of itself. It holds no keys and no
/// transactions, but it does name the validators and their addresses. Nothing is sent anywhere.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  duet bug-report --home ~/.duet
  journalctl -u duet -n 2000 -o cat | duet bug-report --home /var/lib/duet --log -")]
pub struct Args {
    /// The node's directory
    #[arg(long, value_name = "DIR")]
    home: PathBuf,
    /// Where the node serves RPC [default: as in its config]
    #[arg(long, value_name = "URL")]
    rpc: Option<Client>,
    /// Include the end of this log, or of standard input for -
    #[arg(long, value_name = "FILE")]
    log: Option<PathBuf>,
    /// The file to make, or - for standard output
    #[arg(long, value_name = "FILE", default_value = "duet-bug-report.json")]
    out: PathBuf,
}

pub fn run(args: Args) -> Result<()> {
    let text = bundle::gather(&Home::new(&args.home), args.rpc, args.log.as_deref())?;
    let text = json::visible(&text);
    if args.out.as_os_str() == "-" {
        return print_verbatim(text);
    }
    let out = args.out.display();
    let written = File::create_new(&args.out).and_then(|mut file| writeln!(file, "{text}"));
    written.map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => anyhow!("{out} exists; remove it, or choose another --out"),
        _ => anyhow!("cannot write {out}: {error}"),
    })?;
    print(format_args!(
        "Wrote {out}. It holds no keys, but names hosts; read it before you share it."
    ))
}
