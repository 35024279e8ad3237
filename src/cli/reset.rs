//! `duet reset`.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::{print, print_json};
use crate::node::Home;
use crate::store::{CommitLog, Commits, LOST_AND_FOUND, OsDisk, Root, clear};

const KEPT: [&str; 2] = ["votes", LOST_AND_FOUND];

/// The state of the built-in application, and of an embedded one.
const OF_THE_APPLICATION: [&str; 2] = ["kv", "app"];

/// Remove a stopped node's chain and state, so that it syncs again. The vote log stays
///
/// So do the keys, the config and the genesis. An ABCI application keeps its own state; clear that too.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  duet reset --home net/node0 --dry-run
  duet reset --home net/node0
  duet reset --home net/node0 --app")]
pub struct Args {
    /// The node's directory
    #[arg(long, value_name = "DIR")]
    home: PathBuf,
    /// Remove only the built-in or embedded application's state, which the node's blocks then rebuild
    #[arg(long)]
    app: bool,
    /// Only say what would be removed
    #[arg(long)]
    dry_run: bool,
    /// Print the outcome as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    let home = Home::new(args.home);
    // Only a home has a config, so a wrong directory loses nothing.
    let (_lock, _) = (home.lock()?, home.read_config()?);
    if args.app {
        require_every_block(&home)?;
    }
    let goes = |name: &str| {
        if args.app { OF_THE_APPLICATION.contains(&name) } else { !KEPT.contains(&name) }
    };
    let paths = entries(&home.data_dir(), goes)?;
    for path in &paths {
        if !args.json {
            let verb = if args.dry_run { "Would remove" } else { "Removing" };
            print(format_args!("{verb} {}", path.display()))?;
        }
        if !args.dry_run {
            clear(path).with_context(|| format!("cannot remove {}", path.display()))?;
        }
    }
    if args.json {
        let paths: Vec<_> = paths.iter().map(|path| path.to_string_lossy()).collect();
        return print_json(&json!({"removed": paths, "dry_run": args.dry_run}));
    }
    print(match (paths.is_empty(), args.app) {
        (true, _) => "There is nothing to remove.",
        (false, true) => "The blocks stay, and the node replays them at its next start.",
        (false, false) => {
            "The vote log stays, so the node signs nothing twice. It needs a peer that has the chain."
        }
    })
}

fn require_every_block(home: &Home) -> Result<()> {
    let genesis = home.read_genesis()?;
    let root = Root { disk: Arc::new(OsDisk), dir: home.data_dir(), genesis: genesis.id() };
    if CommitLog::exists(&root) {
        let earliest = Commits::inspect(&root)?.catalog().first();
        ensure!(
            earliest <= genesis.first_height(),
            "this node holds no block below {earliest}, so it could not rebuild the application's \
             state; leave out --app, and it fetches the chain from its peers"
        );
    }
    Ok(())
}

fn entries(dir: &Path, wanted: impl Fn(&str) -> bool) -> Result<Vec<PathBuf>> {
    if !dir.exists() {
        return Ok(Vec::new());
    }
    let all = fs::read_dir(dir).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let all = all.with_context(|| format!("cannot list {}", dir.display()))?;
    let wanted = all.iter().filter(|entry| wanted(&entry.file_name().to_string_lossy()));
    let mut paths: Vec<_> = wanted.map(fs::DirEntry::path).collect();
    paths.sort();
    Ok(paths)
}
