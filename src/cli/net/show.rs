//! The network view as tables.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::chain::{Power, Settings};
use crate::cli::table::table;
use crate::lab::printable;
use crate::node::rpc::agreements::{Agreements, Tally, UpgradeState, values_of};
use crate::node::rpc::diagnosis::ProblemState;
use crate::node::rpc::membership::{MotionState, NetworkState, Profile, Status};

/// The view changes only while blocks commit, so `problems` may be why it is out of date.
pub fn describe(network: &NetworkState, problems: &[ProblemState]) -> String {
    let NetworkState { view, latest_view, chain_id, height, .. } = network;
    let mut lines = vec![printable(&format!("View {view} of {chain_id}, at height {height}"))];
    if network.catching_up {
        lines.push("The node is catching up, so this may be out of date.".into());
    }
    lines.extend(
        problems.iter().map(|problem| printable(&format!("Problem: {}.", problem.message))),
    );
    if latest_view > view {
        lines.push(format!("View {latest_view} is decided, and comes into force shortly."));
    }
    let validators = network.validators.iter().map(|validator| {
        let status = if validator.status == Status::Active { "active" } else { "suspended" };
        let links =
            network.links.links.iter().filter(|(a, b, _)| [a, b].contains(&&validator.index));
        let own = [validator.index.to_string(), status.into(), links.count().to_string()];
        [&own[..], &cells(&validator.profile)].concat()
    });
    lines.push(String::new());
    lines.extend(table("INDEX STATUS LINKS POWER NAME REGION ADDRESS ID", validators));
    let ring: Vec<_> = network.ring.iter().map(ToString::to_string).collect();
    lines.push(format!("\nRing: {}", ring.join(" ")));
    let Agreements { rules, upgrades, settings_motions, .. } = &network.agreements;
    lines.push(format!("Rules: version {rules}"));
    let settings = values_of(&Settings::of(&network.params, |_| true));
    lines.push("\nSettings".into());
    lines.extend(settings.into_iter().map(|setting| values(&[setting].into())));
    if !network.candidates.is_empty() {
        lines.push("\nCandidates".into());
        lines.extend(table("POWER NAME REGION ADDRESS ID", network.candidates.iter().map(cells)));
    }
    if !(network.motions.is_empty() && upgrades.is_empty() && settings_motions.is_empty()) {
        lines.push("\nOpen votes".into());
    }
    for motion in &network.motions {
        let action = match (motion.power, network.validator(&motion.id)) {
            (Power(0), _) => "remove".into(),
            (power, Some(_)) => format!("give power {power} to"),
            (power, None) => format!("admit, with power {power},"),
        };
        lines.push(printable(&format!("{action} {}: {}", motion.id, tally(motion))));
    }
    lines.extend(
        settings_motions
            .iter()
            .map(|it| format!("set {}: {}", values(&it.values), votes(&it.tally))),
    );
    lines.extend(upgrades.iter().map(upgrade));
    lines.join("\n")
}

pub fn values(values: &BTreeMap<String, Value>) -> String {
    let pairs = values.iter().map(|(name, value)| format!("{name}={value}").replace('"', ""));
    printable(&pairs.collect::<Vec<_>>().join(" "))
}

pub fn votes(Tally { approved_power, needed_power, .. }: &Tally) -> String {
    format!("approved by power {approved_power} of the {needed_power} needed")
}

pub fn upgrade(UpgradeState { rules, from, tally }: &UpgradeState) -> String {
    let from = from.map_or(String::new(), |from| format!(", and starts at height {from}"));
    format!("version {rules} of the rules is {}{from}", votes(tally))
}

pub fn tally(MotionState { approved_power, needed_power, obstacle, .. }: &MotionState) -> String {
    let obstacle = obstacle.as_ref().map_or(String::new(), |why| format!(", but {why}"));
    format!("approved by power {approved_power} of the {needed_power} needed{obstacle}")
}

fn cells(Profile { id, power, name, region, address }: &Profile) -> Vec<String> {
    let text = |text: &str| if text.is_empty() { "-".into() } else { printable(text) };
    vec![power.to_string(), text(name), text(region), text(address), id.to_string()]
}
