//! `duet id`.

use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;

use super::{print, print_json};
use crate::chain::Signer;
use crate::node::Home;
use crate::text::rfc3339;

/// Print a home's node id, or a genesis's id and time
#[derive(clap::Args)]
#[command(after_help = "Examples:
  duet id node --home ~/.duet
  duet id genesis genesis.json")]
pub struct Args {
    #[command(subcommand)]
    of: Subject,
    /// Print one JSON document
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Subject {
    /// The id that peers know a node by, as in p2p.peers
    Node {
        /// The directory with the node's keys
        #[arg(long, value_name = "DIR")]
        home: PathBuf,
    },
    /// The id that all nodes of a network must share. It does not depend on the file's layout
    Genesis {
        /// A genesis.json, or the home that holds it
        #[arg(default_value = "genesis.json")]
        file: PathBuf,
    },
}

pub fn run(args: Args) -> Result<()> {
    match args.of {
        Subject::Node { home } => {
            let id = Home::new(home).read_keys()?.id();
            if args.json { print_json(&json!({ "id": id })) } else { print(id) }
        }
        Subject::Genesis { file } => {
            let genesis = if file.is_dir() {
                Home::new(file).read_genesis()
            } else {
                Home::read_genesis_at(&file)
            }?;
            let (id, chain_id, time) = (genesis.id(), &genesis.chain_id, rfc3339(genesis.time_ms));
            Home::doubt_about(&genesis).inspect(|doubt| super::warn(doubt));
            let validators = genesis.validators.len();
            if args.json {
                let time = time.to_string();
                return print_json(
                    &json!({ "id": id, "chain_id": chain_id, "time": time, "validators": validators }),
                );
            }
            print(format_args!(
                "id          {id}\nchain       {chain_id}\ntime        {time}\nvalidators  {validators}"
            ))
        }
    }
}
