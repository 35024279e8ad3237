//! `duet genesis`.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result, anyhow, bail};

use super::Usage;
use super::network::{GraphArgs, read_table};
use super::params::ParamArgs;
use crate::chain::{Bls, ChainId, Entry, GENESIS_VERSION, Genesis, Power};
use crate::lab::entry;
use crate::lab::testnet::unix_ms;
use crate::node::MAX_APP_STATE_BYTES;
use crate::text;
use crate::topology::{Placement, RttMatrix, Rtts};

/// Assemble a genesis from the validators' public entries
///
/// The same entries, in the same order, with the same flags and --time, give the same file. So each
/// operator can rebuild it, or compare its id with the others before starting.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  duet genesis entries/*.json --chain-id harbour-1 --out genesis.json
  duet genesis entries/*.json --chain-id harbour-1 --rtt measured.csv --power alice=3
  duet genesis ~/.duet --chain-id solo --strict-abci --out ~/.duet/genesis.json")]
pub struct Args {
    /// Each validator's entry.json, or the home that holds it
    #[arg(required = true, value_name = "ENTRY")]
    entries: Vec<PathBuf>,
    /// The network's name, which every signature covers
    #[arg(long, value_name = "ID")]
    chain_id: String,
    /// The file to make, or - for standard output
    #[arg(long, value_name = "FILE", default_value = "genesis.json")]
    out: PathBuf,
    /// When the chain starts, as in 2026-01-31T12:00:00Z; nodes wait for it [default: now]
    #[arg(long, value_parser = humantime::parse_rfc3339_weak)]
    time: Option<SystemTime>,
    /// Give a validator another power than its entry asks for; may be repeated
    #[arg(long, value_name = "NAME=N", value_parser = parse_power)]
    power: Vec<(String, Power)>,
    /// A file whose text the application gets when the chain starts
    #[arg(long, value_name = "FILE")]
    app_state: Option<PathBuf>,
    /// A CSV matrix of measured round trips in ms, between the entries' names or their regions
    /// [default: the network measures them itself]
    #[arg(long, value_name = "FILE", help_heading = "Network")]
    rtt: Option<PathBuf>,
    #[command(flatten)]
    graph: GraphArgs,
    #[command(flatten)]
    params: ParamArgs,
}

fn parse_power(text: &str) -> Result<(String, Power), &'static str> {
    let parsed = text.rsplit_once('=').and_then(|(name, power)| Some((name, power.parse().ok()?)));
    parsed.map(|(name, power)| (name.into(), Power(power))).ok_or("write NAME=N, as in alice=3")
}

/// The table, and each entry's row in it.
fn read_rtts(path: &Path, entries: &[Entry]) -> Result<(RttMatrix, Vec<usize>)> {
    let table = read_table(path, RttMatrix::parse)?;
    let row = |Entry { name, region, .. }: &Entry| {
        table.index_of(name).or_else(|| table.index_of(region)).with_context(|| {
            format!("{} has no row for {name:?} or its region {region:?}", path.display())
        })
    };
    let rows = entries.iter().map(row).collect::<Result<_>>()?;
    Ok((table, rows))
}

/// An application may take any text, so this is no error.
fn warn_if_broken_json(path: &Path, app_state: &str) {
    let is_named_json = path.extension().is_some_and(|it| it.eq_ignore_ascii_case("json"));
    if (is_named_json || app_state.trim_start().starts_with(['{', '[']))
        && let Err(error) = serde_json::from_str::<serde::de::IgnoredAny>(app_state)
    {
        let path = path.display();
        super::warn(format_args!(
            "{path} is not valid JSON ({error}); the application gets it as it is"
        ));
    }
}

impl Args {
    fn entries(&self) -> Result<Vec<Entry>> {
        let mut entries: Vec<Entry> = Vec::new();
        for path in &self.entries {
            let entry = entry::read(path)?;
            super::warn_of_oddities(path, &entry);
            if let Some(twin) = entries.iter().position(|other| other.name == entry.name) {
                let (first, second) = (self.entries[twin].display(), path.display());
                bail!(
                    "{first} and {second} are both named {:?}; see `duet init --name`",
                    entry.name
                );
            }
            entries.push(entry);
        }
        for (name, power) in &self.power {
            let entry = entries.iter_mut().find(|entry| entry.name == *name);
            entry.ok_or_else(|| Usage(format!("--power: no entry is named {name:?}")))?.power =
                *power;
        }
        Ok(entries)
    }

    fn genesis(&self) -> Result<Genesis> {
        let entries = self.entries()?;
        let table = self.rtt.as_deref().map(|path| read_rtts(path, &entries)).transpose()?;
        let measured =
            |a: usize, b: usize| table.as_ref().map(|(table, rows)| table.rtt_us(rows[a], rows[b]));
        let blueprint =
            self.graph.blueprint(entries.len(), Placement::Uniform, RttMatrix::aws())?;
        let time_ms = unix_ms(self.time.unwrap_or_else(SystemTime::now));
        let chain_id = ChainId(self.chain_id.clone());
        let mut genesis = blueprint.genesis(chain_id, time_ms, entries, Rtts::Measured(&measured));
        genesis.version = GENESIS_VERSION;
        self.params.apply(&mut genesis.params)?;
        if let Some(path) = &self.app_state {
            genesis.app_state = text::read(path, MAX_APP_STATE_BYTES)?;
            warn_if_broken_json(path, &genesis.app_state);
        }
        let invalid = |why| Usage(format!("these entries and flags make no valid genesis: {why}"));
        genesis.check(&Bls::default()).map_err(invalid)?;
        Ok(genesis)
    }
}

pub fn run(args: Args) -> Result<()> {
    let genesis = args.genesis()?;
    if args.out.as_os_str() == "-" {
        return super::print_json(&genesis);
    }
    let (out, json) = (args.out.display(), serde_json::to_string_pretty(&genesis)? + "\n");
    let written = File::create_new(&args.out).and_then(|mut file| file.write_all(json.as_bytes()));
    written.map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => anyhow!("{out} exists; remove it, or choose another --out"),
        _ => anyhow!("cannot write {out}: {error}"),
    })?;
    let total: Power = genesis.validators.iter().map(|entry| entry.power).sum();
    for (index, Entry { name, address, power, .. }) in genesis.validators.iter().enumerate() {
        let share = 100.0 * power.0 as f64 / total.0 as f64;
        let warning = if 3 * power.0 >= total.0 { "  (the chain stops without it)" } else { "" };
        super::print(format_args!("{index:>4}  {name:<16} {address:<24} {share:>5.1}%{warning}"))?;
    }
    let (chain, id) = (&genesis.chain_id, genesis.id());
    super::print(format_args!(
        "Wrote {out} for {chain}, with the id {id}.\n\
         Copy it into every home as genesis.json, then start each node with `duet run --home DIR`."
    ))
}
