//! `duet net rekey`.

use anyhow::{Context, Result, ensure};

use super::operator::Operator;
use crate::chain::Signer;
use crate::lab::entry;
use crate::node::rpc::membership::NetworkState;
use crate::node::{Home, has_seat};

/// The new keys are durable before anybody hears of them. If they are there already, an earlier
/// request for them may still count, so they are used again.
pub fn run(operator: &mut Operator, home: &Home, keep_identity: bool) -> Result<String> {
    let network = operator.settled()?;
    let keys = match home.read_next_keys()? {
        Some(keys) => keys,
        None => {
            let is_validator = network.validator(&operator.id()).is_some();
            ensure!(
                is_validator,
                "this node is not a validator; `duet init` makes a home with new keys"
            );
            home.create_next_keys(keep_identity || home.read_genesis()?.imported.is_some())?
        }
    };
    let (old, id) = (operator.id(), keys.id());
    ensure!(
        id == old || !keep_identity,
        "{} holds a new identity from an earlier attempt, which may still count; leave out --keep-identity",
        home.next_key_path().display()
    );
    let is_seated = |now: &NetworkState| now.decode_view().is_ok_and(|view| has_seat(&keys, &view));
    if !is_seated(&network) {
        operator.submit(operator.rekey_request(&keys))?;
    }
    let view =
        operator.wait_across_restart("the view with the new keys", is_seated)?.decode_view()?;
    let seat = view.index_of(&id).and_then(|index| view.member(index));
    entry::write(home, &seat.context("the view has no such validator")?.entry)?;
    let advice = if id == old { "" } else { " Correct any p2p.peers that name its old id." };
    Ok(format!(
        "From view {} on, this validator is {id} and votes with its new key. Its node moves {} to {}; back that up.{advice}",
        view.id,
        home.next_key_path().display(),
        home.key_path().display()
    ))
}
