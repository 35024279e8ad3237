//! `duet net upgrade`.

use anyhow::{Result, ensure};

use super::operator::Operator;
use super::show;
use crate::chain::{Height, LATEST_RULES, Request, Upgrade};
use crate::node::rpc::membership::NetworkState;

/// Votes for the rules of this build. Height 0 takes the vote back.
pub fn run(operator: &mut Operator, network: &NetworkState, from: Height) -> Result<String> {
    let (version, known) = (LATEST_RULES, network.agreements.known_rules);
    let in_force = |network: &NetworkState| network.agreements.rules >= version;
    let done = format!("The chain follows version {version} of the rules.");
    if in_force(network) {
        return Ok(done);
    }
    ensure!(
        known >= version,
        "the node knows the rules up to version {known}; restart it with this build before voting"
    );
    operator.submit(Request::Approve(Upgrade { version, from }.as_update()))?;
    let motion = |network: &NetworkState| {
        network.agreements.upgrades.iter().position(|upgrade| upgrade.rules == version)
    };
    let is_due = |now: &NetworkState| {
        let from = motion(now).and_then(|at| now.agreements.upgrades[at].from);
        from.is_some_and(|from| from <= now.height)
    };
    let network = operator.wait_for("the new rules to start", |now| !is_due(now))?;
    Ok(match motion(&network) {
        _ if in_force(&network) => done,
        Some(at) if from > Height(0) => {
            format!("The vote is recorded: {}.", show::upgrade(&network.agreements.upgrades[at]))
        }
        _ => "This validator has no vote open for new rules now.".into(),
    })
}
