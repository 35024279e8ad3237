//! The flags that describe a network, which several commands share.

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::error::ErrorKind;
use serde::de::value::Error as NameError;
use serde::de::{DeserializeOwned, IntoDeserializer};

use crate::chain::{Dissemination, Profile, RingOrder};
use crate::text;
use crate::topology::{Blueprint, Placement, RttMatrix};

const MAX_TABLE_BYTES: u64 = 64_000_000;

#[derive(Clone, Debug, clap::Args)]
pub struct NetworkArgs {
    /// How many validators the network has [default: 4 real ones, 10 simulated or planned]
    #[arg(long, value_name = "N", help_heading = "Network")]
    pub validators: Option<usize>,
    /// Where the validators are: evenly spread, as Ethereum's nodes, or by a CSV of REGION,COUNT
    #[arg(
        long,
        value_name = "uniform|ethereum|FILE",
        default_value = "uniform",
        help_heading = "Network"
    )]
    placement: PathBuf,
    /// A CSV matrix of round trips between regions, in ms [default: ten AWS regions]
    #[arg(long, value_name = "FILE", help_heading = "Network")]
    rtt: Option<PathBuf>,
    #[command(flatten)]
    graph: GraphArgs,
}

/// The flags that do not depend on who and where the validators are.
#[derive(Clone, Debug, clap::Args)]
pub struct GraphArgs {
    /// Links for each validator [default: all up to 21 validators, 20 at 50, 40 from 100]
    #[arg(long, value_name = "D", help_heading = "Network")]
    degree: Option<usize>,
    /// How many of its links each validator exposes for the ring and the trees [default: all]
    #[arg(long, value_name = "K", help_heading = "Network")]
    visible_links: Option<usize>,
    /// Decides the graph and every other random choice
    #[arg(long, value_name = "S", default_value_t = 0, help_heading = "Network")]
    seed: u64,
    /// The fastest settings that we know, or the paper's
    #[arg(long, default_value = "tuned", value_parser = one_of::<Profile>(&["tuned", "paper"]), help_heading = "Network")]
    profile: Profile,
    /// How blocks spread: down latency-aware trees, down a K-ary tree, or by gossip
    #[arg(long, default_value = "duet", value_parser = one_of::<Dissemination>(&["duet", "kary", "gossip"]), help_heading = "Network")]
    dissemination: Dissemination,
    /// The order of proposers
    #[arg(long, default_value = "greedy", value_parser = one_of::<RingOrder>(&["greedy", "random"]), help_heading = "Network")]
    ring: RingOrder,
}

/// Parses a setting by the name that it has in the genesis.
fn one_of<T>(names: &'static [&'static str]) -> impl TypedValueParser<Value = T>
where
    T: DeserializeOwned + Clone + Send + Sync + 'static,
{
    PossibleValuesParser::new(names)
        .try_map(|name| -> Result<T, NameError> { T::deserialize(name.into_deserializer()) })
}

impl NetworkArgs {
    pub fn names_regions(&self) -> bool {
        self.rtt.is_some() || self.placement != Path::new("uniform")
    }

    /// Flags that no network satisfies give a [`clap::Error`]. Without `--validators`, a placement
    /// file decides the size, or else `default_validators` does.
    pub fn blueprint(&self, default_validators: usize) -> Result<Blueprint> {
        let rtts = match &self.rtt {
            Some(path) => read_table(path, RttMatrix::parse)?,
            None => RttMatrix::aws(),
        };
        let placement = match self.placement.to_str() {
            Some("uniform") => Placement::Uniform,
            Some("ethereum") => Placement::Ethereum,
            _ if !self.placement.exists() => {
                let complaint = format!(
                    "--placement takes uniform, ethereum or a file, and there is no file {}",
                    self.placement.display()
                );
                return Err(super::Usage(complaint).into());
            }
            _ => read_table(&self.placement, |text| Placement::parse(text, &rtts))?,
        };
        let validators = self.validators.unwrap_or(match &placement {
            Placement::Listed(regions) => regions.len(),
            _ => default_validators,
        });
        self.graph.blueprint(validators, placement, rtts)
    }
}

impl GraphArgs {
    pub fn blueprint(
        &self,
        validators: usize,
        placement: Placement,
        rtts: RttMatrix,
    ) -> Result<Blueprint> {
        let Self { degree, visible_links, seed, profile, dissemination, ring } = *self;
        let blueprint = Blueprint {
            validators,
            degree,
            visible_links,
            placement,
            rtts,
            seed,
            profile,
            dissemination,
            ring,
        };
        blueprint
            .check()
            .map_err(|why| clap::Error::raw(ErrorKind::ValueValidation, why + "\n"))?;
        Ok(blueprint)
    }
}

pub fn read_table<T>(path: &Path, parse: impl FnOnce(&str) -> Result<T, String>) -> Result<T> {
    parse(&text::read(path, MAX_TABLE_BYTES)?).map_err(|why| anyhow!("{}: {why}", path.display()))
}
