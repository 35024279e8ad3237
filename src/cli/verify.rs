//! `duet verify`.

use std::path::PathBuf;

use crate::lab::Progress;
use crate::node::Home;
use crate::node::storage::{Verified, verify};

/// Check a stopped node's chain: hashes, parents and certificates
#[derive(clap::Args)]
#[command(after_help = "Examples:
  duet verify --home net/node0
  duet verify --home net/node0 --json")]
pub struct Args {
    /// The node's directory
    #[arg(long, value_name = "DIR")]
    home: PathBuf,
    /// Print the outcome as JSON
    #[arg(long)]
    json: bool,
}

#[derive(serde::Serialize)]
struct Report {
    ok: bool,
    error: Option<String>,
    #[serde(flatten)]
    found: Option<Verified>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let outcome = check(&Home::new(args.home));
    if args.json {
        let error = outcome.as_ref().err().map(|error| format!("{error:#}"));
        super::print_json(&Report {
            ok: error.is_none(),
            error,
            found: outcome.as_ref().ok().cloned(),
        })?;
        return outcome.map(drop);
    }
    super::print(summary(&outcome?))
}

fn check(home: &Home) -> anyhow::Result<Verified> {
    let _lock = home.lock()?;
    let (genesis, mut progress) = (home.read_genesis()?, None);
    Ok(verify(&home.data_dir(), &genesis, &mut |done, total| {
        let progress = progress.get_or_insert_with(|| Progress::new(Some(total)));
        progress.update(done, format!("{done} of {total} blocks"));
    })?)
}

fn summary(found: &Verified) -> String {
    let Verified { earliest, height, txs, view_changes, torn_bytes, .. } = found;
    let Some(block) = found.block else {
        return "The data is sound, and holds no block yet.".into();
    };
    let mut text = format!(
        "Heights {earliest} to {height} are sound: {txs} transactions, {:.1} MB, {view_changes} view changes.\n\
         Last block        {block}\n\
         Application hash  {}",
        found.tx_bytes as f64 / 1e6,
        hex::encode(&found.app_hash)
    );
    if earliest.0 > 1 {
        text += &format!(
            "\nOlder blocks were dropped, so the validators at height {earliest} are taken from this \
             node's checkpoint."
        );
    }
    if *torn_bytes > 0 {
        text += &format!(
            "\nA crash left {torn_bytes} unfinished bytes, which the next start cuts off."
        );
    }
    text
}
