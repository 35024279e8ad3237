//! `duet report`.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::{Usage, print};
use crate::lab::Progress;
use crate::lab::report::Report;

/// Turn results into one HTML page of tables and plots
///
/// The results in one directory form one experiment, which is plotted by the settings that differ
/// among them.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  duet sim --json > sim.json && duet report sim.json --out report.html
  duet report results/ --out report.html --svg-dir plots")]
pub struct Args {
    /// What `sim`, `devnet` or `load` wrote with --json, or directories of such files
    #[arg(required = true)]
    results: Vec<PathBuf>,
    /// Where to write the page
    #[arg(long, value_name = "FILE.html")]
    out: PathBuf,
    /// Also write each plot into this directory
    #[arg(long, value_name = "DIR")]
    svg_dir: Option<PathBuf>,
}

pub fn run(args: Args) -> Result<()> {
    if args.out.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("json")) {
        return Err(Usage(
            "--out names a JSON file; give the page a name such as report.html".into(),
        )
        .into());
    }
    let report = Report::read(&args.results)?;
    for why in &report.skipped {
        Progress::new(None).note(format!("skipped {why}"));
    }
    if args.out.canonicalize().is_ok_and(|out| report.files().any(|file| file == out)) {
        return Err(Usage("--out is one of the results; give the page another name".into()).into());
    }
    let dir = std::path::absolute(&args.out)?.with_file_name("");
    write(&args.out, &report.html(&dir.canonicalize().unwrap_or(dir))?)?;
    if let Some(dir) = &args.svg_dir {
        for (name, svg) in report.plots()? {
            write(&dir.join(name + ".svg"), &svg)?;
        }
    }
    print(format_args!("{} shows {} results", args.out.display(), report.files().count()))
}

fn write(path: &Path, text: &str) -> Result<()> {
    let dir = path.parent().unwrap_or(Path::new(""));
    fs::create_dir_all(dir)
        .and_then(|()| fs::write(path, text))
        .with_context(|| format!("cannot write {}", path.display()))
}
