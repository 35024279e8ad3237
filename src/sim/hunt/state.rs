//! What is known of a run so far. Checkers and adversaries read it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::network::Network;
use super::reconfiguration::{Change, NEW_KEYS, Reconfiguration};
use super::schedule::Schedule;
use super::waits::Waits;
use crate::chain::{
    Genesis, Header, Height, MockKeys, NodeId, Signer, Subject, ValidatorIndex, Validators,
};
use crate::protocol::Executed;
use crate::sim::{Committed, HostId};
use crate::topology::{Plan, View};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Faults,
    Recovery,
    Steady,
}

pub struct RunState {
    pub genesis: Arc<Genesis>,
    pub generous_timers: bool,
    /// See [`Schedule::spares_correct_hosts`].
    pub undisturbed: bool,
    pub reconfigurations: Vec<Reconfiguration>,
    /// The validators that run on no host once the network has healed.
    pub crashed_for_good: Vec<NodeId>,
    pub now: Duration,
    pub phase: Phase,
    /// The highest height that any correct host had executed when this phase began.
    pub phase_height: Height,
    /// By host.
    pub keys: Vec<u64>,
    pub ids: Vec<NodeId>,
    /// The id that it is to get by a change of keys, or had before that.
    pub other_ids: Vec<Option<NodeId>>,
    pub correct: Vec<bool>,
    pub executed: Vec<Height>,
    /// The furthest that its clock has been ahead.
    pub clock_lead_ms: Vec<u64>,
    /// What correct hosts have executed, from height 1 on.
    pub headers: Vec<Arc<Header>>,
    pub waits: Waits,
    /// By the height from which each is in force.
    plans: BTreeMap<Height, Arc<Plan>>,
    /// The correct hosts whose votes have left them.
    pub voters: BTreeMap<Subject, Vec<HostId>>,
}

impl RunState {
    pub fn new(schedule: &Schedule) -> Self {
        let network = &schedule.network;
        let Network { genesis, hosts, generous_timers, .. } = network;
        let plan = Plan::derive(View::from_genesis(genesis), &genesis.params.topology);
        let new_id = |keys| {
            let mut changes = network.reconfigurations.iter();
            let rekeys = changes.any(|it| it.keys == keys && it.change == Change::Rekey);
            rekeys.then(|| MockKeys(keys + NEW_KEYS).id())
        };
        Self {
            other_ids: hosts.iter().map(|role| new_id(role.keys)).collect(),
            genesis: Arc::clone(genesis),
            generous_timers: *generous_timers,
            undisturbed: schedule.spares_correct_hosts(),
            reconfigurations: network.reconfigurations.clone(),
            crashed_for_good: Vec::new(),
            keys: hosts.iter().map(|role| role.keys).collect(),
            now: Duration::ZERO,
            phase: Phase::Faults,
            phase_height: Height(0),
            ids: hosts.iter().map(|role| MockKeys(role.keys).id()).collect(),
            correct: hosts.iter().map(|role| role.is_correct()).collect(),
            executed: vec![Height(0); hosts.len()],
            clock_lead_ms: vec![0; hosts.len()],
            headers: Vec::new(),
            waits: Waits::default(),
            plans: BTreeMap::from([(Height(0), Arc::new(plan))]),
            voters: BTreeMap::new(),
        }
    }

    pub fn begin(&mut self, phase: Phase) {
        (self.phase, self.phase_height) = (phase, self.highest());
    }

    pub fn count_execution(&mut self, host: HostId, block: &Committed, executed: &Executed) {
        if executed.height > self.highest() {
            self.headers.push(Arc::clone(&block.header));
        }
        self.waits.execute(self.now, host, &block.body);
        self.executed[host.0] = executed.height;
        if let Some(plan) = &executed.plan {
            let from = executed.height.plus(self.genesis.params.consensus.view_delay.into());
            self.plans.entry(from).or_insert_with(|| Arc::clone(plan));
        }
    }

    pub fn highest(&self) -> Height {
        self.executed.iter().copied().max().unwrap_or_default()
    }

    pub fn correct_hosts(&self) -> impl Iterator<Item = HostId> {
        (0..self.ids.len()).filter(|host| self.correct[*host]).map(HostId)
    }

    pub fn is_correct(&self, id: &NodeId) -> bool {
        self.correct_hosts().any(|host| self.goes_by(host, id))
    }

    pub fn goes_by(&self, host: HostId, id: &NodeId) -> bool {
        self.ids[host.0] == *id || self.other_ids[host.0] == Some(*id)
    }

    /// The hosts that have yet to take up their new keys, each with its new id.
    pub fn awaiting_keys(&self) -> impl Iterator<Item = (HostId, NodeId)> {
        let hosts = self.correct_hosts().filter(|host| self.keys[host.0] < NEW_KEYS);
        hosts.filter_map(|host| Some((host, self.other_ids[host.0]?)))
    }

    pub fn plan(&self, height: Height) -> &Plan {
        self.plans.range(..=height).next_back().expect("the genesis is in force from height 0").1
    }

    /// The last plan that any correct host has derived. It may not be in force yet.
    pub fn latest_plan(&self) -> &Plan {
        self.plan(Height(u64::MAX))
    }

    pub fn index(&self, host: HostId, height: Height) -> Option<ValidatorIndex> {
        let mut validators = self.plan(height).validators().iter();
        validators.find(|(_, it)| self.goes_by(host, &it.id)).map(|(index, _)| index)
    }

    /// Whether the faulty validators' votes would make a certificate for `subject`, with those that
    /// have left correct hosts, and that of `unsent`.
    pub fn could_certify(&self, subject: &Subject, unsent: Option<HostId>) -> bool {
        let voters = self.voters.get(subject).into_iter().flatten().chain(&unsent);
        let validators = self.plan(subject.instance.height).validators();
        let signers = validators.iter().filter(|(_, validator)| {
            !self.is_correct(&validator.id)
                || voters.clone().any(|by| self.goes_by(*by, &validator.id))
        });
        is_quorum(validators, signers.map(|(index, _)| index))
    }
}

/// Spelled out again, so that a slip in the protocol's own threshold does not blind the checkers.
pub fn is_quorum(validators: &Validators, signers: impl Iterator<Item = ValidatorIndex>) -> bool {
    let power: u64 = signers.map(|signer| validators.power(signer).0).sum();
    power > 2 * (validators.total_power().0 - power)
}
