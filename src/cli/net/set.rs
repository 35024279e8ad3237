//! `duet net set`.

use anyhow::{Result, anyhow};

use super::operator::Operator;
use super::show;
use crate::chain::{Params, Request, Settings};
use crate::cli::Usage;
use crate::cli::params::Setting;
use crate::node::rpc::agreements::values_of;
use crate::node::rpc::membership::NetworkState;

/// What `wanted` makes of `present`, as a vote.
fn vote_for(wanted: &[Setting], present: &Params) -> Result<Settings> {
    let (mut params, changeable) = (*present, Settings::of(present, |_| true));
    for setting in wanted {
        setting.apply(&mut params)?;
        if !changeable.names().any(|name| setting.sets(name)) {
            let names = changeable.names().collect::<Vec<_>>().join(", ");
            let key = setting.key();
            return Err(Usage(format!(
                "{key} cannot change on a running chain; these can: {names}"
            ))
            .into());
        }
    }
    params.check().map_err(|why| anyhow!(why))?;
    Ok(Settings::of(&params, |name| wanted.iter().any(|setting| setting.sets(name))))
}

pub fn run(operator: &mut Operator, wanted: &[Setting]) -> Result<String> {
    let settings = vote_for(wanted, &operator.settled()?.params)?;
    let values = values_of(&settings);
    operator.submit(Request::Set(settings.clone()))?;
    let open = |network: &NetworkState| {
        network.agreements.settings_motions.iter().position(|motion| motion.values == values)
    };
    let at_rest = |now: &NetworkState| match open(now) {
        Some(at) => {
            let tally = &now.agreements.settings_motions[at].tally;
            tally.approved_power < tally.needed_power
        }
        None => now.view == now.latest_view || settings.is_in_effect(&now.params),
    };
    let network = operator.wait_for("the change to come into force", at_rest)?;
    let (list, view) = (show::values(&values), network.view);
    Ok(match open(&network) {
        Some(at) => {
            let tally = show::votes(&network.agreements.settings_motions[at].tally);
            format!("The vote for {list} is recorded: {tally}.")
        }
        None if settings.is_in_effect(&network.params) => {
            format!("In force in view {view}: {list}.")
        }
        None => format!(
            "Another change of the same settings came first, in view {view}; see `duet net show`."
        ),
    })
}
