//! `duet net`.

mod operator;
mod rekey;
mod set;
mod show;
mod upgrade;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde_json::json;

use super::init::parse_address;
use super::params::Setting;
use super::{Usage, parse_duration, print, print_json};
use crate::chain::{Height, NodeId, Power, Request, ValidatorUpdate};
use crate::lab::{Client, entry, printable};
use crate::node::Home;
use crate::node::rpc::membership::NetworkState;
use operator::Operator;

/// Read and change the network: who validates, with what power and keys, and by which settings
///
/// A change is signed with the keys in --home, and goes through that home's running node, or
/// through any node that --rpc names.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  duet net show
  duet net join --home new --wait
  duet net approve --home net/node0 new/entry.json
  duet net remove --home net/node0 node3
  duet net set --home net/node0 consensus.heartbeat_ms=500
  duet net rekey --home net/node1
  duet net leave --home net/node2")]
pub struct Args {
    #[command(subcommand)]
    command: Command,
    /// The home whose keys sign, and whose node is asked
    #[arg(long, value_name = "DIR", global = true)]
    home: Option<PathBuf>,
    /// The node to ask [default: the home's, or else http://127.0.0.1:26657]
    #[arg(long, value_name = "URL", global = true)]
    rpc: Option<Client>,
    /// How long to wait for the change
    #[arg(long, value_name = "D", default_value = "5m", value_parser = parse_duration, global = true)]
    timeout: Duration,
    /// Print the result as JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the validators, the candidates, and the changes that wait for approval
    Show,
    #[command(flatten)]
    Change(Change),
}

#[derive(clap::Subcommand)]
enum Change {
    /// Ask to become a validator, with the entry that `duet init` wrote
    Join {
        /// Expose only this many links for the ring and the trees
        #[arg(long, value_name = "K", value_parser = clap::value_parser!(u16).range(2..))]
        visible_links: Option<u16>,
        /// Wait until the validators have approved, and the node votes
        #[arg(long)]
        wait: bool,
    },
    /// Vote to admit a candidate, or to change a validator's power
    Approve {
        /// Its id, its entry.json, or a validator's name
        node: String,
        /// The power to give it [default: 1, for a candidate that asks for 1]
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
        power: Option<u64>,
    },
    /// Vote to remove a validator
    Remove {
        /// Its id, its entry.json, or its name
        node: String,
    },
    /// Take back a vote that has not led to a change yet
    Withdraw {
        /// Whom it was about: an id, an entry.json, or a validator's name
        node: String,
    },
    /// Stop being a validator, or a candidate
    Leave,
    /// Change the address at which other nodes reach this validator
    Move {
        /// The new address
        #[arg(value_name = "HOST:PORT", value_parser = parse_address)]
        address: String,
    },
    /// Limit how many of this validator's links the ring and the trees are built on
    Expose {
        /// The most links, from 2 up
        #[arg(value_name = "K|all", value_parser = parse_limit)]
        links: Limit,
    },
    /// Vote to change settings of the chain, all together. The present values take a vote back
    Set {
        /// As in consensus.delta_ms=500
        #[arg(value_name = "KEY=VALUE", required = true)]
        settings: Vec<Setting>,
    },
    /// Replace this validator's vote key and identity. It keeps its seat and its power
    Rekey {
        /// Replace the vote key alone, as is always done on a chain from `duet import`
        #[arg(long)]
        keep_identity: bool,
    },
    /// Vote to start the rules of this build. Nodes of older builds stop where those start
    Upgrade {
        /// The first height that they may start at
        #[arg(long, value_name = "HEIGHT", default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..=1 << 56))]
        height: u64,
        /// Take the vote back
        #[arg(long, conflicts_with = "height")]
        withdraw: bool,
    },
}

#[derive(Clone, Copy)]
struct Limit(Option<u16>);

fn parse_limit(text: &str) -> Result<Limit, &'static str> {
    match text.parse() {
        Ok(links) if links >= Request::MIN_VISIBLE_LINKS => Ok(Limit(Some(links))),
        _ if text.eq_ignore_ascii_case("all") => Ok(Limit(None)),
        _ => Err("write `all`, or a number of links from 2 up"),
    }
}

pub fn run(args: Args) -> Result<()> {
    let home = args.home.map(Home::new);
    let node = match (args.rpc, &home) {
        (Some(node), _) => node,
        (None, Some(home)) => operator::node_of(home)?,
        (None, None) => super::DEFAULT_RPC.parse().map_err(Usage)?,
    };
    let Command::Change(change) = args.command else {
        let network = node.network()?;
        if args.json {
            return print_json(&network);
        }
        // The first release has no such route.
        let problems = node.diagnosis().map(|diagnosis| diagnosis.problems).unwrap_or_default();
        return print(show::describe(&network, &problems));
    };
    let home = home.ok_or(Usage("a change is signed with a node's keys; add --home DIR".into()))?;
    let mut operator = Operator::new(&home, node, args.timeout)?;
    let message = change.make(&mut operator, &home)?;
    let height = operator.finish();
    if args.json {
        print_json(&json!({"height": height, "message": message}))
    } else {
        print(message)
    }
}

impl Change {
    fn make(self, operator: &mut Operator, home: &Home) -> Result<String> {
        let (network, me) = (operator.caught_up()?, operator.id());
        match self {
            Self::Join { visible_links, wait } => {
                join(operator, home, &network, visible_links, wait)
            }
            Self::Approve { node, power } => {
                let id = identify(&node, &network)?;
                match power
                    .map(Power)
                    .map_or_else(|| unstated_power(&id, operator), |power| Ok(Some(power)))?
                {
                    Some(power) => vote(operator, ValidatorUpdate { id, power }),
                    None => Ok(format!(
                        "{id} is a validator already. To change its power, add --power."
                    )),
                }
            }
            Self::Remove { node } => {
                vote(operator, ValidatorUpdate { id: identify(&node, &network)?, power: Power(0) })
            }
            Self::Withdraw { node } => {
                let id = identify(&node, &network)?;
                operator.submit(Request::Approve(ValidatorUpdate {
                    id,
                    power: power_of(&id, &operator.settled()?),
                }))?;
                Ok(format!("This validator has no vote open about {id} now."))
            }
            Self::Leave => {
                operator.submit(Request::Leave)?;
                let gone = |now: &NetworkState| {
                    now.view == now.latest_view && now.validator(&me).is_none()
                };
                let view = operator.wait_for("the view without this node", gone)?.view;
                Ok(format!("This node is no validator in view {view}. It is safe to stop it."))
            }
            Self::Move { address } => {
                operator.submit(Request::Move(address.clone()))?;
                let moved = |now: &NetworkState| {
                    now.validator(&me).is_some_and(|v| v.profile.address == address)
                };
                let view = operator.wait_for("the view with the new address", moved)?.view;
                Ok(format!(
                    "From view {view} on, nodes dial {address}. See that p2p.listen in config.toml fits it."
                ))
            }
            Self::Set { settings } => set::run(operator, &settings),
            Self::Rekey { keep_identity } => rekey::run(operator, home, keep_identity),
            Self::Upgrade { height, withdraw } => {
                upgrade::run(operator, &network, Height(if withdraw { 0 } else { height }))
            }
            Self::Expose { links: Limit(limit) } => {
                operator.submit(Request::Expose(limit))?;
                let links = limit.map_or("all".into(), |limit| format!("at most {limit}"));
                Ok(format!("From the next view on, this validator exposes {links} of its links."))
            }
        }
    }
}

fn join(
    operator: &mut Operator,
    home: &Home,
    network: &NetworkState,
    visible_links: Option<u16>,
    wait: bool,
) -> Result<String> {
    let (entry, me) = (entry::read(home.dir())?, operator.id());
    super::warn_of_oddities(home.dir(), &entry);
    ensure!(
        entry.id == me,
        "{} is of other keys; run `duet init` on this home again",
        entry::path(home).display()
    );
    if network.validator(&me).is_some() {
        return Ok("This node is a validator already.".into());
    }
    let advice = format!(
        "This node is a candidate. Keep it running, and ask validators with over two thirds of the power to run\n  \
         duet net approve --home DIR {me} --power {}\n\
         On a chain from `duet import`, stake through the application instead.",
        entry.power
    );
    operator.submit(operator.join_request(entry, visible_links))?;
    if !wait {
        return Ok(advice);
    }
    operator.note(&advice);
    let view =
        operator.wait_for("the validators' approval", |now| now.validator(&me).is_some())?.view;
    Ok(format!("This node is a validator from view {view} on."))
}

/// A candidate chooses its own name, so only its id can tell it from an impostor.
fn identify(text: &str, network: &NetworkState) -> Result<NodeId> {
    if let Ok(id) = text.parse() {
        return Ok(id);
    }
    let mut named = network.validators.iter().filter(|validator| validator.profile.name == text);
    let (named, twin) = (named.next().map(|validator| validator.profile.id), named.next());
    let filed = Path::new(text).is_file().then(|| entry::read(Path::new(text))).transpose()?;
    match (named, filed.map(|entry| entry.id)) {
        (Some(id), None) if twin.is_none() => Ok(id),
        (None, Some(id)) => Ok(id),
        (Some(_), _) => {
            bail!("{text:?} could mean several nodes; give the id, from `duet net show`")
        }
        (None, None) => bail!(
            "{text:.80?} is no id of 64 hexadecimal digits, no entry file, and no validator's name; see `duet net show`"
        ),
    }
}

fn power_of(id: &NodeId, network: &NetworkState) -> Power {
    network.validator(id).map_or(Power(0), |validator| validator.profile.power)
}

/// `None` for a validator. A candidate could ask for more power just before the vote, so the
/// operator must state any power other than 1.
fn unstated_power(id: &NodeId, operator: &Operator) -> Result<Option<Power>> {
    let network = operator.settled()?;
    if network.validator(id).is_some() {
        return Ok(None);
    }
    let asked = network.candidate(id).map(|candidate| candidate.power);
    let asked = asked.with_context(|| {
        format!("{id} has not asked to join; to approve it ahead of that, add --power")
    })?;
    ensure!(
        asked == Power(1),
        "the candidate asks for a power of {asked}; to grant that, add --power {asked}"
    );
    Ok(Some(asked))
}

fn vote(operator: &mut Operator, update: ValidatorUpdate) -> Result<String> {
    let ValidatorUpdate { id, power } = update;
    operator.submit(Request::Approve(update))?;
    let motion_in = |network: &NetworkState| {
        network.motions.iter().position(|m| (m.id, m.power) == (id, power))
    };
    let at_rest = |now: &NetworkState| match motion_in(now).map(|at| &now.motions[at]) {
        Some(motion) => motion.approved_power < motion.needed_power || motion.obstacle.is_some(),
        None => now.view == now.latest_view || power_of(&id, now) == power,
    };
    let network = operator.wait_for("the change to come into force", at_rest)?;
    Ok(match (motion_in(&network), power_of(&id, &network)) {
        (Some(at), _) => {
            format!("The vote is recorded: {}.", printable(&show::tally(&network.motions[at])))
        }
        (None, Power(0)) => format!("{id} is no validator in view {}.", network.view),
        (None, power) => {
            format!("{id} is a validator with power {power} in view {}.", network.view)
        }
    })
}
