//! `duet rollback`.

use std::path::PathBuf;
use std::sync::Arc;

use serde_json::json;

use super::{print, print_json};
use crate::chain::Height;
use crate::node::Home;
use crate::node::storage::Rollback;
use crate::store::{OsDisk, Root};

/// Drop a stopped node's results of the last block, so that it executes that block again
///
/// The blocks and the vote log stay, and so does the application's state: take that back by the
/// application's own means, or clear it with `duet reset --app`.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  duet rollback --home net/node0
  duet rollback --home net/node0 --height 1200 --dry-run")]
pub struct Args {
    /// The node's directory
    #[arg(long, value_name = "DIR")]
    home: PathBuf,
    /// The last height whose results stay [default: the one before the last]
    #[arg(long, value_name = "HEIGHT")]
    height: Option<u64>,
    /// Only say what would be removed
    #[arg(long)]
    dry_run: bool,
    /// Print the outcome as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let home = Home::new(args.home);
    let (_lock, genesis) = (home.lock()?, home.read_genesis()?);
    let root = Root { disk: Arc::new(OsDisk), dir: home.data_dir(), genesis: genesis.id() };
    let rollback = Rollback::plan(&root, &genesis, args.height.map(Height))?;
    let (from, to) = (rollback.from, rollback.to);
    if !args.json {
        let verb = if args.dry_run { "Would remove" } else { "Removing" };
        print(format_args!(
            "{verb} the results above height {to}, up to {from}. The blocks and the vote log stay."
        ))?;
    }
    if !args.dry_run {
        rollback.carry_out()?;
    }
    match (args.json, args.dry_run) {
        (true, dry_run) => print_json(&json!({"from": from, "height": to, "dry_run": dry_run})),
        (false, true) => Ok(()),
        (false, false) => print(format_args!(
            "Rolled back to height {to}. Take the application's state back to that height or an \
             earlier one, then start the node."
        )),
    }
}
