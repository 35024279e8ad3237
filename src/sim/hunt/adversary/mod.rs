//! The adversaries. A faulty host runs the real replica, and its adversaries rewrite what that sends.

mod amnesiac;
mod censor;
mod corrupter;
mod dripper;
mod dropper;
mod equivocating_proposer;
mod equivocating_voter;
mod false_acknowledger;
mod forger;
mod future_voter;
mod height_liar;
mod invalid_proposer;
mod lock_breaker;
mod permanent_crash;
mod tools;
mod twins;
mod withholder;

use std::time::Duration;

use fastrand::Rng;

use self::tools::{Adversary, Tools};
use super::behaviour::Behaviour;
use super::network::Network;
use super::state::RunState;
use super::step::Step;
use crate::chain::MockKeys;
use crate::protocol::Message;
use crate::sim::{HostId, Outbox};
use crate::topology::scramble;

impl Behaviour {
    /// The steps that it adds to the schedule, at or about `moments`.
    pub fn steps(
        self,
        rng: &mut Rng,
        network: &Network,
        host: usize,
        moments: &[Duration],
    ) -> Vec<(Duration, Step)> {
        match self {
            Self::Amnesiac => amnesiac::steps(rng, host, moments),
            Self::PermanentCrash => permanent_crash::steps(rng, host, moments),
            Self::Twins => twins::steps(rng, network, host, moments),
            _ => Vec::new(),
        }
    }

    fn adversary(self, rng: &mut Rng) -> Option<Box<dyn Adversary>> {
        Some(match self {
            Self::Amnesiac | Self::PermanentCrash | Self::Twins => return None,
            Self::Corrupter => Box::new(corrupter::Corrupter),
            Self::Dripper => Box::new(dripper::Dripper::new(rng)),
            Self::Dropper => Box::new(dropper::Dropper::new(rng)),
            Self::EquivocatingProposer => {
                Box::<equivocating_proposer::EquivocatingProposer>::default()
            }
            Self::EquivocatingVoter => Box::<equivocating_voter::EquivocatingVoter>::default(),
            Self::FalseAcknowledger => Box::new(false_acknowledger::FalseAcknowledger),
            Self::Forger => Box::new(forger::Forger::new(rng)),
            Self::HeightLiar => Box::new(height_liar::HeightLiar::new(rng)),
            Self::InvalidProposer => Box::new(invalid_proposer::InvalidProposer),
            Self::LockBreaker => Box::<lock_breaker::LockBreaker>::default(),
            Self::FutureVoter => Box::<future_voter::FutureVoter>::default(),
            Self::Censor => Box::<censor::Censor>::default(),
            Self::Withholder => Box::<withholder::Withholder>::default(),
        })
    }
}

pub struct FaultyHost {
    host: HostId,
    keys: MockKeys,
    rng: Rng,
    adversaries: Vec<Box<dyn Adversary>>,
}

impl FaultyHost {
    /// `None` for a correct host.
    pub fn new(network: &Network, host: usize, seed: u64) -> Option<Self> {
        let role = Some(&network.hosts[host]).filter(|role| !role.is_correct())?;
        let mut rng = Rng::with_seed(scramble(seed, 1 + host as u64));
        let adversaries =
            role.behaviours.iter().filter_map(|behaviour| behaviour.adversary(&mut rng)).collect();
        Some(Self { host: HostId(host), keys: MockKeys(role.keys), rng, adversaries })
    }

    pub fn tamper(
        &mut self,
        state: &RunState,
        to: HostId,
        message: Message,
        outbox: &mut Outbox,
    ) -> Option<Message> {
        let mut tools =
            Tools { state, from: self.host, to, keys: &self.keys, rng: &mut self.rng, outbox };
        self.adversaries
            .iter_mut()
            .try_fold(message, |message, adversary| adversary.tamper(&mut tools, message))
    }

    pub fn ignores(&self, message: &Message) -> bool {
        self.adversaries.iter().any(|adversary| adversary.ignores(message))
    }
}
