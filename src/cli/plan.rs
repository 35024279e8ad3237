//! `duet plan`.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use super::Usage;
use super::network::NetworkArgs;
use super::params::ParamArgs;
use crate::chain::ValidatorIndex;
use crate::lab::Client;
use crate::lab::plan::{self, PlanJson};
use crate::topology::{Plan, View};

/// A tree of more validators than this is printed only on request.
const MAX_OUTLINED: usize = 30;

const NETWORK_FLAGS: [&str; 12] = [
    "validators",
    "placement",
    "rtt",
    "degree",
    "visible_links",
    "seed",
    "profile",
    "dissemination",
    "ring",
    "block_bytes",
    "strict_abci",
    "set",
];

/// Show the proposer ring and the trees of a made-up network, or of a running one
#[derive(clap::Args)]
#[command(after_help = "Examples:
  duet plan --validators 100 --placement ethereum --svg plan.svg
  duet plan --validators 50 --profile paper --json
  duet plan --rpc http://127.0.0.1:26657 --proposer 2")]
pub struct Args {
    /// Take the view from this node
    #[arg(long, value_name = "URL", conflicts_with_all = NETWORK_FLAGS)]
    rpc: Option<Client>,
    /// Whose tree to show and to draw [default: the first of the ring]
    #[arg(long, value_name = "INDEX")]
    proposer: Option<u16>,
    /// Print the links, the ring and all trees as JSON
    #[arg(long)]
    json: bool,
    /// Draw the ring and one tree, by region
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    #[command(flatten)]
    network: NetworkArgs,
    #[command(flatten)]
    params: ParamArgs,
}

impl Args {
    fn plan(&self) -> Result<Plan> {
        let Some(node) = &self.rpc else {
            let mut genesis = self.network.blueprint(10)?.mock_genesis();
            self.params.apply(&mut genesis.params)?;
            return Ok(Plan::derive(View::from_genesis(&genesis), &genesis.params.topology));
        };
        let network = node.network()?;
        let view = network
            .decode_view()
            .with_context(|| format!("{node} sent a view that is not valid"))?;
        let plan = Plan::derive(view, &network.params.topology);
        ensure!(
            plan.ring() == network.ring,
            "{node} derives another ring from its view; use the same version of duet as it does"
        );
        Ok(plan)
    }
}

pub fn run(args: Args) -> Result<()> {
    let plan = args.plan()?;
    let chosen = args.proposer.map(ValidatorIndex);
    let proposer = chosen.or(plan.ring().first().copied()).unwrap_or_default();
    if !plan.ring().contains(&proposer) {
        let complaint =
            format!("--proposer {proposer} is not in the ring; leave it out to see who is");
        return Err(Usage(complaint).into());
    }
    if let Some(path) = &args.svg {
        fs::write(path, plan::draw(&plan, proposer))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    if args.json {
        // On one line: indented, a large network's trees would take millions.
        return super::print(serde_json::to_string(&PlanJson::new(&plan))?);
    }
    let outlined = chosen.is_some() || plan.ring().len() <= MAX_OUTLINED;
    super::print(plan::describe(&plan, outlined.then_some(proposer)))
}
