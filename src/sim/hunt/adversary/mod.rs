//! The adversaries. A faulty host runs the real replica, and its adversaries rewrite what that sends.

mod amnesiac;
mod censor;
mod coalition;
mod corrupter;
mod dripper;
mod dropper;
mod equivocating_proposer;
mod equivocating_voter;
mod false_acknowledger;
mod false_justifier;
mod forger;
mod frame_filler;
mod future_voter;
mod height_liar;
mod invalid_proposer;
mod late_relay;
mod leecher;
mod lock_breaker;
mod permanent_crash;
mod renamer;
mod slow_proposer;
mod splitter;
mod targeted_equivocator;
mod tools;
mod twins;
mod withholder;

use std::time::Duration;

use fastrand::Rng;

pub use self::coalition::Coalition;
pub use self::late_relay::LateRelay;
pub use self::renamer::renamings;
pub use self::slow_proposer::SlowProposer;
use self::tools::{Adversary, Tools};
use super::behaviour::Behaviour;
use super::network::Network;
use super::random::pick;
use super::state::RunState;
use super::step::Step;
use crate::chain::{Genesis, MockKeys};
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

    fn adversary(self, rng: &mut Rng, genesis: &Genesis, keys: u64) -> Option<Box<dyn Adversary>> {
        let (keys, chain, params) =
            (MockKeys(keys), genesis.chain_id.clone(), &genesis.params.consensus);
        let mut up_to = |worst: Duration| worst / pick(rng, &[1, 1, 1, 2]);
        Some(match self {
            Self::Amnesiac | Self::PermanentCrash | Self::Renamer | Self::Twins => return None,
            Self::FalseJustifier => Box::<false_justifier::FalseJustifier>::default(),
            Self::FrameFiller => Box::<frame_filler::FrameFiller>::default(),
            Self::LateRelay => {
                Box::new(LateRelay::new(keys, chain, up_to(LateRelay::worst_delay(params))))
            }
            Self::Leecher => Box::new(leecher::Leecher),
            Self::SlowProposer => {
                Box::new(SlowProposer::new(keys, chain, up_to(SlowProposer::worst_delay(params))))
            }
            Self::Splitter => Box::<splitter::Splitter>::default(),
            Self::TargetedEquivocator => {
                Box::<targeted_equivocator::TargetedEquivocator>::default()
            }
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
        let adversaries = role
            .behaviours
            .iter()
            .filter_map(|behaviour| behaviour.adversary(&mut rng, &network.genesis, role.keys))
            .collect();
        Some(Self { host: HostId(host), keys: MockKeys(role.keys), rng, adversaries })
    }

    pub fn tamper(
        &mut self,
        state: &RunState,
        coalition: &mut Coalition,
        to: HostId,
        message: Message,
        outbox: &mut Outbox,
    ) -> Option<Message> {
        let mut tools = Tools {
            state,
            coalition,
            from: self.host,
            to,
            keys: &self.keys,
            rng: &mut self.rng,
            outbox,
        };
        self.adversaries
            .iter_mut()
            .try_fold(message, |message, adversary| adversary.tamper(&mut tools, message))
    }

    pub fn ignores(&self, message: &Message) -> bool {
        self.adversaries.iter().any(|adversary| adversary.ignores(message))
    }
}
