//! `duet import`, and the flags that `duet devnet --cosmos` shares with it.

use std::fmt::Display;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};

use super::Usage;
use super::init::{listener_for, own_address, parse_address};
use super::network::GraphArgs;
use super::params::{ParamArgs, Setting};
use crate::app::AbciAddress;
use crate::chain::{Bls, Entry, Genesis, Keys, Params, Power};
use crate::lab::comet::{CometGenesis, CometHome, Pace};
use crate::lab::entry;
use crate::node::{AppKind, Config, Home};
use crate::topology::{Placement, RttMatrix, Rtts};

/// Make a node's home from a CometBFT home, such as that of a Cosmos SDK chain
///
/// It takes the validator key, the addresses in config.toml and the genesis, and changes nothing
/// there. With several validators, each runs it once to make its entry.json, and once more with
/// everybody's entries. The same entries and flags give the same genesis.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  duet import ~/.simd --home ~/.duet
  duet import ~/.simd --home ~/.duet --address alice.example.org:26656
  duet import ~/.simd --home ~/.duet --entries entries/*.json")]
pub struct Args {
    /// The directory that holds config/genesis.json and config/priv_validator_key.json
    #[arg(value_name = "COMETBFT_HOME")]
    from: PathBuf,
    /// The directory to make
    #[arg(long, value_name = "DIR")]
    home: PathBuf,
    /// Where other nodes reach this one; unless that is loopback, a new config listens on every
    /// interface [default: 127.0.0.1 and the port of p2p.laddr]
    #[arg(long, value_name = "HOST:PORT", value_parser = parse_address)]
    address: Option<String>,
    /// The other validators' entry.json, or the homes that hold them
    #[arg(long, value_name = "ENTRY", num_args = 1..)]
    entries: Vec<PathBuf>,
    /// Take the validators from InitChain of the application that listens there [default: those of
    /// the genesis, or else its gentxs at 1,000,000 tokens for each unit of power]
    #[arg(long, value_name = "ADDRESS")]
    abci: Option<AbciAddress>,
    /// Set a key of config.toml, as in storage.retain_bytes=50GB; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    config: Vec<Setting>,
    #[command(flatten)]
    pace: PaceArgs,
    #[command(flatten)]
    graph: GraphArgs,
    #[command(flatten)]
    params: ParamArgs,
}

#[derive(clap::Args)]
#[group(id = "pace")]
pub struct PaceArgs {
    /// The time between the blocks of an imported chain [default: what its blocks_per_year assumes,
    /// or else 1s]
    #[arg(long, value_name = "D", value_parser = super::parse_duration)]
    block_time: Option<Duration>,
    /// Let an imported chain have two heights in flight, and never call PrepareProposal or
    /// ProcessProposal
    #[arg(long, conflicts_with = "strict_abci")]
    pipelined: bool,
}

impl PaceArgs {
    pub fn apply(&self, comet: &CometGenesis, params: &mut Params) {
        comet.shape(params, Pace { pipelined: self.pipelined, block_time: self.block_time });
        if let Some((chosen, assumed)) = self.block_time.zip(comet.minting_block_time)
            && chosen.abs_diff(assumed) > assumed / 10
        {
            super::warn(format_args!(
                "the genesis's mint.params.blocks_per_year assumes a block every {assumed:?}, \
                 so inflation will run at {:.2} times its rate; slashing's window is in blocks too",
                assumed.div_duration_f64(chosen)
            ));
        }
    }
}

fn or_default<T: Copy + Display>(setting: Result<Option<T>>, default: T) -> T {
    let warn = |why: &anyhow::Error| {
        super::warn(format_args!(
            "{why}; it takes {default} instead, unless a flag says otherwise"
        ));
    };
    setting.inspect_err(warn).ok().flatten().unwrap_or(default)
}

impl Args {
    fn config(&self, comet: &CometHome, home: &Home) -> Result<Config> {
        let mut config = Config::default();
        if home.config_path().exists() {
            config = home.read_config()?;
        } else {
            config.app.kind = AppKind::Abci;
            let abci = self.abci.as_ref().map(ToString::to_string);
            config.app.abci =
                abci.or(comet.abci_address().map(String::from)).unwrap_or(config.app.abci);
            config.rpc.listen = or_default(comet.rpc_address(), config.rpc.listen);
            config.p2p.listen.set_port(or_default(comet.p2p_port(), config.p2p.listen.port()));
            config.p2p.listen =
                self.address.as_deref().and_then(listener_for).unwrap_or(config.p2p.listen);
        }
        Setting::configure(&self.config, &mut config)?;
        Ok(config)
    }

    fn entry(&self, comet: &CometHome, home: &Home, keys: &Keys, config: &Config) -> Result<Entry> {
        let old = entry::path(home).exists().then(|| entry::read(home.dir())).transpose()?;
        let mut entry = old.unwrap_or_else(|| {
            let (name, address) =
                (comet.moniker().unwrap_or("node"), own_address(config.p2p.listen));
            Entry::new(keys, name.into(), String::new(), address, Power(1))
        });
        entry.address = self.address.clone().unwrap_or(entry.address);
        entry.check(&Bls::default()).context("the moniker and the address make no valid entry")?;
        Ok(entry)
    }

    fn genesis(&self, comet: CometGenesis, entries: &[Entry]) -> Result<Genesis> {
        let members = comet.members(entries)?;
        let blueprint =
            self.graph.blueprint(members.len(), Placement::Uniform, RttMatrix::aws())?;
        let mut genesis =
            blueprint.genesis(comet.chain_id.clone(), comet.time_ms, members, Rtts::Unknown);
        self.pace.apply(&comet, &mut genesis.params);
        self.params.apply(&mut genesis.params)?;
        comet.fill(&mut genesis);
        let invalid =
            |why| anyhow!("this genesis, these entries and flags make no valid chain: {why}");
        genesis.check(&Bls::default()).map_err(invalid)?;
        Ok(genesis)
    }
}

pub fn run(args: Args) -> Result<()> {
    let (from, home) = (CometHome::open(&args.from)?, Home::new(&args.home));
    if args.home.join("config").is_dir() {
        return Err(
            Usage("--home is a CometBFT home; give Duet a directory of its own".into()).into()
        );
    }
    let (mut comet, config) = (from.genesis()?, args.config(&from, &home)?);
    let keys = from.import_keys(&home)?;
    let own = args.entry(&from, &home, &keys, &config)?;
    if !home.config_path().exists() || !args.config.is_empty() {
        home.write_config(&config)?;
    }
    entry::write(&home, &own)?;
    if let Some(address) = &args.abci {
        comet.ask_application(&address.to_string())?;
    }
    let (dir, entry_path) = (home.dir().display(), entry::path(&home));
    super::print(format_args!(
        "{} is {}@{}, with its home in {dir}.",
        own.name, own.id, own.address
    ))?;
    let others = args.entries.iter().map(|path| entry::read(path));
    let entries = std::iter::once(Ok(own)).chain(others).collect::<Result<Vec<_>>>()?;
    if let lacking @ [_, ..] = &comet.lacking(&entries)[..]
        && args.entries.is_empty()
    {
        return super::print(format_args!(
            "The home has no genesis yet. That needs the entry.json of {}.\n\
             Send {} to the other validators, then run this again with --entries.\n\
             If the chain has its Duet genesis already, copy that to {} instead.",
            lacking.join(", "),
            entry_path.display(),
            home.genesis_path().display()
        ));
    }
    let genesis = args.genesis(comet, &entries)?;
    let (id, consensus) = (genesis.id(), genesis.params.consensus);
    ensure!(
        !home.data_dir().exists() || home.read_genesis().is_ok_and(|old| old.id() == id),
        "{dir} has run on another genesis; remove its folder data, or choose another home"
    );
    home.write_genesis(&genesis)?;
    super::print(format_args!(
        "Wrote the genesis of {}, with the id {id}: {} validators, and a block every {:?}.\n\
         Start the application so that it listens on {}, then `duet run --home {dir}`.",
        genesis.chain_id,
        genesis.validators.len(),
        Duration::from_millis(consensus.min_block_gap_ms.into()),
        config.app.abci,
    ))
}
