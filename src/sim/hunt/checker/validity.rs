//! Each host executes a chain without gaps, of valid blocks with valid certificates.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::interface::{Checker, Finding, Seen, require};
use crate::chain::{AppHash, Header, Height, MockVerifier, VoteKind};
use crate::sim::hunt::state::{RunState, is_quorum};
use crate::sim::{Committed, HostId};

/// More than any small skew of a schedule and the drift that the chain allows.
const FUTURE_MS: u64 = 60_000;

#[derive(Default)]
pub struct Validity {
    last: BTreeMap<HostId, Arc<Header>>,
    app_hashes: BTreeMap<Height, AppHash>,
    /// How far the clocks of a quorum have been ahead. No protocol can tell that from the true time.
    quorum_lead_ms: u64,
}

/// The greatest lead that correct hosts' clocks have had, among enough of them to make a quorum with
/// the faulty validators.
fn quorum_lead_ms(state: &RunState, height: Height) -> u64 {
    let validators = state.plan(height).validators();
    let has_quorum = |lead_ms: &u64| {
        let lags = |id| {
            let mut hosts = state.correct_hosts();
            hosts.any(|host| state.goes_by(host, &id) && state.clock_lead_ms[host.0] < *lead_ms)
        };
        let ahead = validators.iter().filter(|(_, validator)| !lags(validator.id));
        is_quorum(validators, ahead.map(|(index, _)| index))
    };
    let leads = state.clock_lead_ms.iter().copied().filter(|lead_ms| *lead_ms > 0);
    leads.filter(has_quorum).max().unwrap_or(0)
}

impl Validity {
    fn flaw(&self, state: &RunState, host: HostId, block: &Committed) -> Option<&'static str> {
        let (Committed { header, certificate, body }, genesis) = (block, &state.genesis);
        let plan = state.plan(header.height);
        let params = &plan.view().params_or(&genesis.params).consensus;
        let (last, validators, vote) =
            (self.last.get(&host), plan.validators(), certificate.subject);
        let place =
            last.map_or_else(|| (Height(1), genesis.id()), |last| (last.height.next(), last.id()));
        let latest_ms =
            genesis.time_ms + state.now.as_millis() as u64 + self.quorum_lead_ms + FUTURE_MS;
        let app_hash = self.app_hashes.get(&header.height.minus(params.execution_lag.into()));
        let signed = (*certificate.certificate()).clone().check(
            &genesis.chain_id,
            validators,
            &MockVerifier,
        );
        let rules = [
            ("place in the chain", (header.height, header.parent) == place),
            (
                "time",
                (last.map_or(0, |last| last.time_ms + 1)..latest_ms).contains(&header.time_ms),
            ),
            ("sizes", header.is_well_formed(params)),
            ("rules", header.keeps_its_rules(genesis.first_rules(), last.map(|last| &**last))),
            ("author", validators.get(header.author).is_some()),
            ("view", header.view == plan.view_hash()),
            ("application hash", app_hash.is_none_or(|hash| *hash == header.app_hash)),
            (
                "body",
                body.chunk_hashes() == header.chunk_hashes && body.tx_count() == header.tx_count,
            ),
            (
                "certificate",
                (vote.instance, vote.kind, vote.block)
                    == (header.instance(), VoteKind::Precommit, Some(header.id()))
                    && is_quorum(validators, certificate.signers.iter())
                    && signed.is_ok(),
            ),
        ];
        rules.into_iter().find(|(_, holds)| !holds).map(|(what, _)| what)
    }
}

impl Checker for Validity {
    fn name(&self) -> &'static str {
        "validity"
    }

    fn observe(&mut self, state: &RunState, host: HostId, seen: Seen) -> Finding {
        if let Seen::Restored(restored) = seen {
            self.last.insert(host, Arc::clone(&restored.last));
        }
        let Seen::Executed(block, executed) = seen else { return Ok(()) };
        self.quorum_lead_ms = self.quorum_lead_ms.max(quorum_lead_ms(state, executed.height));
        let (flaw, height) = (self.flaw(state, host, block), executed.height);
        self.last.insert(host, Arc::clone(&block.header));
        if let Some(what) = flaw {
            return Err(format!("executes a block at {height} with the wrong {what}"));
        }
        let first = self.app_hashes.entry(height).or_insert_with(|| executed.app_hash.clone());
        require(*first == executed.app_hash, || {
            format!("has a different application hash after {height}")
        })
    }
}
