//! `duet run`.

use std::path::PathBuf;

use crate::app::AbciAddress;
use crate::app::{self, Application};
use crate::chain::Genesis;
use crate::node::{self, AppKind, Config, Home};
use crate::protocol::state_sync::Trust;

/// Run one node, until SIGTERM or Ctrl-C
#[derive(clap::Args)]
#[command(after_help = "Examples:
  duet run --home net/node0
  duet run --home /var/lib/duet --trust 81234:$BLOCK_ID
  duet run --home /var/lib/duet --abci tcp://127.0.0.1:26658")]
pub struct Args {
    /// The directory with config.toml, genesis.json and the keys
    #[arg(long, value_name = "DIR")]
    home: PathBuf,
    /// Use the ABCI application at tcp://HOST:PORT or unix:///PATH, whatever config.toml says
    #[arg(long, value_name = "ADDRESS")]
    abci: Option<AbciAddress>,
    /// Start from a snapshot, if the node is not that far yet. Take a recent block from a node that
    /// you trust: latest_block_height and latest_block_hash in its /status
    #[arg(long, value_name = "HEIGHT:BLOCK_ID")]
    trust: Option<Trust>,
    /// End a pause in signing. Only if the chain cannot go on without this node, and no other
    /// process holds its key: it may then sign twice at a height
    #[arg(long)]
    resume_signing: bool,
    /// Stop once this height has executed, whatever config.toml says; 0 means never
    #[arg(long, value_name = "HEIGHT")]
    halt_height: Option<u64>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    run_node(args).inspect_err(|_| node::end_soon(|| signal_hook::low_level::exit(1)))
}

fn run_node(args: Args) -> anyhow::Result<()> {
    let home = Home::new(args.home);
    let mut config = home.read_config()?;
    if let Some(address) = args.abci {
        (config.app.kind, config.app.abci) = (AppKind::Abci, address.to_string());
    }
    config.state_sync.trust = args.trust.or(config.state_sync.trust);
    config.resume_signing = args.resume_signing;
    config.halt_height = args.halt_height.unwrap_or(config.halt_height);
    config.app_name = match config.app.kind {
        AppKind::Kv => "kv".into(),
        AppKind::Null => "null".into(),
        AppKind::Abci => format!("abci at {}", config.app.abci),
    };
    node::run(home, config, configured_app)
}

/// The application that the config names.
fn configured_app(
    home: &Home,
    config: &Config,
    genesis: &Genesis,
) -> anyhow::Result<Box<dyn Application>> {
    let unedited = [Config::default().app.abci, config.abci_beside_rpc()];
    if config.app.kind != AppKind::Abci && !unedited.contains(&config.app.abci) {
        tracing::warn!(
            "app.abci is set, but a built-in application runs; set app.kind to \"abci\""
        );
    }
    Ok(match config.app.kind {
        AppKind::Kv => Box::new(
            app::KvStore::open(&home.data_dir().join("kv")).map_err(anyhow::Error::from_boxed)?,
        ),
        AppKind::Null => Box::new(app::Noop::default()),
        AppKind::Abci => {
            let mut app =
                app::Abci::connect(&config.app.abci).map_err(anyhow::Error::from_boxed)?;
            if genesis.imported.is_some() {
                let note = home.data_dir().join("abci-height");
                app.note_blocks_in(&note).map_err(anyhow::Error::from_boxed)?;
            }
            Box::new(app)
        }
    })
}
